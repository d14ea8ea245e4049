//! What a query says it needs of a tuple set, and how it says it splits, give its true answer.

use worldtree_xquery::host::{Combine, Needs};
use worldtree_xquery::name::QName;
use worldtree_xquery::tree::{Origin, Tree};
use worldtree_xquery::{Options, Query};

use crate::running::{budget, over, shown, tuples};

fn set() -> Vec<Tree> {
    tuples(
        r#"<tupleset>
          <tuple link="a" type="service"><content><s kind="x"><name>one</name></s></content></tuple>
          <tuple link="b" type="service"><content><s kind="y"><name>two</name></s><s kind="x"/></content></tuple>
          <tuple link="c" type="replica" of="a"><content><tuple link="a"/></content></tuple>
          <tuple link="d" type="replica" of="b"/>
        </tupleset>"#,
    )
}

/// Checks both claims of the query against its answer over the whole set, and returns them.
#[track_caller]
fn claims(text: &str) -> (String, Option<Combine>) {
    let options = Options {
        variables: vec![QName::plain("link")],
        ..Options::default()
    };
    let query = Query::compile(text, &options).unwrap();
    let inputs = |tuples: &[Tree]| over(tuples).with_text("link", "b");
    let run = |tuples: &[Tree]| query.run(&inputs(tuples), &budget());
    let (set, needs) = (set(), query.needs(&inputs(&[]).variables));
    let whole = shown(Ok(run(&set).unwrap()));

    let mut needed = set.clone();
    needed.retain(|tuple| needs.includes(tuple.clone().into_node(Origin::default()).cursor()));
    assert_eq!(shown(run(&needed)), whole, "over the needed tuples: {text}");
    if let Some(combine) = query.in_parts() {
        for cut in 0..=set.len() {
            let parts = [run(&set[..cut]).unwrap(), run(&set[cut..]).unwrap()];
            assert_eq!(
                shown(combine.merge(&parts, &budget())),
                whole,
                "cut at {cut}: {text}"
            );
        }
    }
    let links = needed
        .iter()
        .filter_map(|tuple| tuple.root_attribute("link"))
        .collect();
    (
        if needs == Needs::All {
            "all".to_owned()
        } else {
            links
        },
        query.in_parts(),
    )
}

#[test]
fn equalities_narrow_the_set() {
    for (query, needed) in [
        ("/tupleset/tuple[@link = 'a']", "a"),
        ("RETURN /tupleset/tuple[@link = 'a']", "a"),
        ("tupleset/tuple[@link eq $link]/content", "b"),
        (
            "/*/*[@link = ('a', 'd') or @link = 'c'][@type = 'replica']",
            "cd",
        ),
        (
            "let $k := 'y' for $t in /tupleset/tuple where $t/content/s/@kind = $k return $t",
            "b",
        ),
        ("/tupleset/tuple/content/s[name = 'one']/..", "a"),
        (
            "/tupleset/tuple[some $s in content/s satisfies $s/@kind = 'x']",
            "ab",
        ),
        ("(/tupleset/tuple[@type = 'replica'])[1]", "cd"),
        (
            "/tupleset/tuple[@link = /tupleset/tuple[@link = 'c']/@of and @type = 'service']",
            "abc",
        ),
        ("//tuple[@link = 'a']", "ac"),
        ("count(//tuple[@link = $link]/content)", "b"),
        ("/tupleset//tuple[@type = 'replica'][@of = 'b']", "d"),
        ("//tuple[content/s/@kind = 'y']", "b"),
        ("//tuple[.//s/@kind = 'x']", "ab"),
        ("//s[@kind = 'y']/name", "b"),
        ("/tupleset/tuple[@type = 'service']//s[name = 'one']", "a"),
        ("for $t in //tuple where $t/@link = 'd' return $t", "d"),
        ("1 + 1", ""),
    ] {
        assert_eq!(claims(query).0, needed, "{query}");
    }
}

#[test]
fn a_query_that_could_see_other_tuples_needs_all() {
    for query in [
        "//*[@link = 'a']",
        "//tuple[1][@link = 'a']",
        "//tuple[@link = 'b']/..",
        "//s/..[@kind = 'x']",
        "/tupleset/tuple[@link != 'a']",
        "/tupleset/tuple[not(@link = 'a')]",
        "/tupleset/tuple[@link = 'a' or @type = 'replica']",
        "/tupleset/tuple[2][@link = 'b']",
        "/tupleset/tuple[@link = 'a']/following-sibling::*",
        "/tupleset/tuple[@link = 'a']/following::s",
        "/tupleset/tuple[@link = 'a']/content/../..",
        "/tupleset/tuple[@link = 'a']/ancestor::*",
        "/tupleset/tuple[@link = 'a']/root()",
        "/tupleset/tuple[@link = 'b']/path()",
        "/tupleset/tuple[@link = 'a'], string()",
        "/tupleset/tuple[@link = 'a'], count(/tupleset/tuple)",
        "declare variable $all := .; /tupleset/tuple[@link = 'a'], $all",
        "declare function local:up($t) { $t/.. }; local:up(/tupleset/tuple[@link = 'a'])",
        "/tupleset/tuple[@link = 'a'] ! root#1(.)",
    ] {
        assert_eq!(claims(query).0, "all", "{query}");
    }
}

#[test]
fn per_tuple_queries_run_in_parts() {
    for (query, combine) in [
        ("/tupleset/tuple[@type = 'service']", Combine::Concatenate),
        (
            "//s[@kind = 'x']/ancestor::tuple/string(@link)",
            Combine::Concatenate,
        ),
        ("count(//tuple[@link = 'a'])", Combine::Sum),
        ("//@link", Combine::Concatenate),
        (
            "for $t in /tupleset/tuple, $s in $t//s return <hit link='{$t/@link}'>{$s}</hit>",
            Combine::Concatenate,
        ),
        ("/tupleset/tuple ! count(.//s)", Combine::Concatenate),
        ("count(/tupleset/tuple/content/s)", Combine::Sum),
        (
            "some $t in /tupleset/tuple satisfies $t/@of = 'b'",
            Combine::Any,
        ),
        (
            "every $t in /tupleset/tuple satisfies $t/content",
            Combine::All,
        ),
    ] {
        assert_eq!(claims(query).1, Some(combine), "{query}");
    }
}

#[test]
fn other_queries_do_not() {
    for query in [
        "1",
        "/tupleset",
        "/tupleset/tuple[1]",
        "(//s)[last()]",
        "/tupleset/tuple/position()",
        "<all>{ /tupleset/tuple }</all>",
        "distinct-values(/tupleset/tuple/@type)",
        "for $t at $n in /tupleset/tuple return $n",
        "for $t in /tupleset/tuple order by $t/@link descending return $t",
        "for $t in /tupleset/tuple group by $k := $t/@type return $k",
        "for $i in 1 to 2, $t in /tupleset/tuple return $t",
        "for $a in /tupleset/tuple, $b in /tupleset/tuple[@of = $a/@link] return $b",
        "let $n := <n><m/></n> return /tupleset/tuple/$n/m",
    ] {
        assert_eq!(claims(query).1, None, "{query}");
    }
}
