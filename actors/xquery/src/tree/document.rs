//! Node identity and order, for one tree or for many under a virtual `<tupleset>`.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use super::{Axis, Cursor, NO_PARENT, NodeKind, Record, Role, Tree, Walk};
use crate::atomic::{Atomic, Str};
use crate::budget::Held;
use crate::name::QName;

/// A member number is a page number and this many bits of offset in that page.
const PAGE_BITS: u32 = 10;
const PAGE_SIZE: usize = 1 << PAGE_BITS;
/// The member number of the document's own tree. Those of a tuple set's trees are all greater.
pub(super) const OWN: u32 = 0;
/// Where `<tupleset>` is in the own tree of a tuple set.
pub(super) const TUPLESET: u32 = 1;

static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);

/// A document node and an empty `<tupleset>`.
static FRAME: LazyLock<Tree> = LazyLock::new(|| {
    let (role, isolated) = (Role::Plain, false);
    let record = |kind, name, parent| Record {
        name,
        parent,
        offset: 2,
        length: 0,
        kind,
        role,
        isolated,
    };
    let document = record(NodeKind::Document, None, NO_PARENT);
    let element = record(NodeKind::Element, Some(QName::plain("tupleset")), 0);
    Tree {
        records: Arc::new([document, element]),
        text: "".into(),
    }
});

/// Where a tree came from.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub base_uri: Option<Str>,
    pub document_uri: Option<Str>,
}

impl Origin {
    /// A document that was read from `uri`.
    pub fn at(uri: &str) -> Self {
        Self {
            base_uri: Some(uri.into()),
            document_uri: Some(uri.into()),
        }
    }
}

/// Some of the trees of a tuple set, in order. A host lends them this way without cloning each.
pub trait Trees: Send + Sync {
    fn count(&self) -> usize;

    /// Gives a tree for each place below the count.
    fn at(&self, place: usize) -> Option<&Tree>;
}

impl<T: AsRef<[Tree]> + Send + Sync> Trees for T {
    fn count(&self) -> usize {
        self.as_ref().len()
    }

    fn at(&self, place: usize) -> Option<&Tree> {
        self.as_ref().get(place)
    }
}

/// A run of one to [`PAGE_SIZE`] trees in a shared chunk.
struct Page {
    chunk: Arc<dyn Trees>,
    start: usize,
    len: usize,
    /// How many trees the earlier pages hold.
    before: usize,
}

pub(super) struct Document {
    pub serial: u64,
    pub tree: Tree,
    pub origin: Origin,
    pages: Vec<Page>,
    _held: Option<Held>,
}

fn split(member: u32) -> (usize, usize) {
    (
        (member >> PAGE_BITS) as usize - 1,
        member as usize % PAGE_SIZE,
    )
}

fn join(page: usize, offset: usize) -> u32 {
    ((page + 1) << PAGE_BITS | offset) as u32
}

impl Document {
    #[inline]
    pub fn has_members(&self) -> bool {
        !self.pages.is_empty()
    }

    #[inline]
    pub fn tree_of(&self, member: u32) -> &Tree {
        if member == OWN {
            return &self.tree;
        }
        let (page, offset) = split(member);
        let page = &self.pages[page];
        (page.chunk.at(page.start + offset)).expect("a member is within its chunk")
    }

    /// The tree `count` places after a member, if the same chunk has one.
    #[inline]
    pub fn tree_after(&self, member: u32, count: usize) -> Option<&Tree> {
        let (page, offset) = (member != OWN).then(|| split(member))?;
        let page = self.pages.get(page)?;
        page.chunk.at(page.start + offset + count)
    }

    #[inline]
    pub fn next_member(&self, member: u32) -> Option<u32> {
        if member != OWN {
            let (page, offset) = split(member);
            if offset + 1 < self.pages[page].len {
                return Some(member + 1);
            }
        }
        let next_page = (member >> PAGE_BITS) as usize;
        (next_page < self.pages.len()).then(|| join(next_page, 0))
    }

    /// The member before this one, if both are trees of a tuple set.
    pub fn previous_member(&self, member: u32) -> Option<u32> {
        match (member != OWN).then(|| split(member))? {
            (0, 0) => None,
            (page, 0) => Some(join(page - 1, self.pages[page - 1].len - 1)),
            _ => Some(member - 1),
        }
    }

    pub fn ordinal(&self, member: u32) -> Option<usize> {
        let (page, offset) = (member != OWN).then(|| split(member))?;
        Some(self.pages[page].before + offset)
    }
}

/// A node that keeps its document alive. Equality is identity, and order is document order.
#[derive(Clone)]
pub struct Node {
    pub(super) document: Arc<Document>,
    pub(super) member: u32,
    pub(super) index: u32,
}

impl Node {
    pub(super) fn root_of(tree: Tree, origin: Origin, held: Option<Held>) -> Self {
        Self::open(tree, origin, Vec::new(), held)
    }

    fn open(tree: Tree, origin: Origin, pages: Vec<Page>, held: Option<Held>) -> Self {
        let serial = NEXT_SERIAL.fetch_add(1, Relaxed);
        let document = Arc::new(Document {
            serial,
            tree,
            origin,
            pages,
            _held: held,
        });
        Self {
            document,
            member: OWN,
            index: 0,
        }
    }

    /// A document whose root element, `<tupleset>`, has the trees of all chunks as its children.
    pub fn tupleset(chunks: impl IntoIterator<Item = Arc<[Tree]>>) -> Self {
        let lend = |chunk| Arc::new(chunk) as Arc<dyn Trees>;
        Self::tupleset_of(chunks.into_iter().map(lend).collect())
    }

    /// As [`Self::tupleset`], for chunks of any form.
    ///
    /// Nothing is copied: the cost is one step for each chunk and each 1,024 trees. The root of
    /// every tree must be an element, not a document.
    pub fn tupleset_of(chunks: Vec<Arc<dyn Trees>>) -> Self {
        let (mut pages, mut before) = (Vec::new(), 0);
        for chunk in chunks {
            for start in (0..chunk.count()).step_by(PAGE_SIZE) {
                let len = PAGE_SIZE.min(chunk.count() - start);
                pages.push(Page {
                    chunk: Arc::clone(&chunk),
                    start,
                    len,
                    before,
                });
                before += len;
            }
        }
        if pages.len() >= (u32::MAX >> PAGE_BITS) as usize {
            // Millions of tiny chunks would overflow the member numbers: pack them into one.
            let trees = pages
                .iter()
                .flat_map(|page| (0..page.len).filter_map(|at| page.chunk.at(page.start + at)));
            let packed: Arc<[Tree]> = trees.cloned().collect();
            return Self::tupleset(vec![packed]);
        }
        Self::open(FRAME.clone(), Origin::default(), pages, None)
    }

    /// How many trees the tuple set that this node belongs to has.
    pub fn tuple_count(&self) -> usize {
        self.document
            .pages
            .last()
            .map_or(0, |page| page.before + page.len)
    }

    /// The root of the tree at `ordinal`, from 0, in the tuple set that this node belongs to.
    pub fn tuple(&self, ordinal: usize) -> Option<Self> {
        let pages = &self.document.pages;
        let page = pages.partition_point(|page| page.before + page.len <= ordinal);
        let member = join(page, ordinal - pages.get(page)?.before);
        Some(Self {
            document: Arc::clone(&self.document),
            member,
            index: 0,
        })
    }

    #[inline]
    pub fn cursor(&self) -> Cursor<'_> {
        Cursor::new(&self.document, self.member, self.index)
    }

    /// Like [`Cursor::axis`], but the iterator owns what it needs.
    pub fn walk(&self, axis: Axis) -> Walk {
        Walk::new(self.clone(), axis)
    }

    #[inline]
    pub fn kind(&self) -> NodeKind {
        self.cursor().kind()
    }

    #[inline]
    pub fn name(&self) -> Option<&QName> {
        self.cursor().name()
    }

    pub fn string_value(&self) -> std::borrow::Cow<'_, str> {
        self.cursor().string_value()
    }

    pub fn typed_value(&self) -> Atomic {
        self.cursor().typed_value()
    }

    /// Three numbers that identify the node in this process, and sort in document order.
    #[inline]
    pub fn position(&self) -> (u64, u32, u32) {
        (self.document.serial, self.member, self.index)
    }
}

impl PartialEq for Node {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.position() == other.position()
    }
}

impl Eq for Node {}

impl Ord for Node {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.position().cmp(&other.position())
    }
}

impl PartialOrd for Node {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Node {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.position().hash(state);
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cursor().fmt(f)
    }
}
