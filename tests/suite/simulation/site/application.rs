//! The clients of the site that has an origin. Whatever fails meanwhile:
//!
//! - a body, or a range of one, is of a single version, and none outlives its lifetime unless it is called stale;
//! - a server that has confirmed a purge serves no version that was replaced before it;
//! - nobody gets another's page;
//! - a POST reaches the origin once at most, and its answer its own client.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use worldtree_documents::{Body, Client, Outcome, Purge, Server};

use super::super::plan::APPLICATION;
use super::super::recovery::Check;
use super::super::site_model::Place;
use super::super::world::World;
use super::origin::{DOCUMENTS, PERSONAL, bytes_of};
use super::{at_host, documents, places, servers};

const VIDEO: usize = DOCUMENTS.len() - 1;
/// Across the border of two slices, within the first, and the end.
const RANGES: [Range<u64>; 3] = [1_048_000..1_049_000, 0..2, 2_199_000..2_200_000];

/// A purge that `confirmed` have acknowledged under `primary`, with the versions that were present as it began.
pub struct Purged {
    versions: [usize; DOCUMENTS.len()],
    primary: Place,
    confirmed: Vec<Place>,
}

fn versions(world: &World) -> [usize; DOCUMENTS.len()] {
    let origin = Arc::clone(&world.site.borrow().origin);
    origin.lock().replaced.each_ref().map(Vec::len)
}

/// Starts requests until `end`, without waiting for earlier ones.
pub async fn run(world: &Rc<World>, end: Instant) {
    let (dice, origin) = (&world.dice, Arc::clone(&world.site.borrow().origin));
    for number in 0_u32.. {
        let all = world.awake().flat_map(|host| {
            (servers(world, host, APPLICATION).into_iter()).map(move |server| (host, server))
        });
        let document = if dice.chance(0.08) {
            VIDEO
        } else {
            dice.below(VIDEO)
        };
        match dice.below(20) {
            0 => origin.lock().down_until = Some(Instant::now() + dice.millis(0..1500)),
            1..7 => origin.lock().replaced[dice.below(DOCUMENTS.len())].push(Instant::now()),
            7..10 => {
                let (world, host) = (Rc::clone(world), dice.pick_any(world.awake()));
                spawn_local(async move { purge(&world, host?).await.ok() });
            }
            _ => {}
        }
        for (index, (host, server)) in Vec::from_iter(all).into_iter().enumerate() {
            let (world, own) = (Rc::clone(world), format!("user={number}.{index}"));
            match dice.below(6) {
                0 => drop(spawn_local(async move {
                    ask_own(&world, host, server, own).await
                })),
                1..4 => drop(spawn_local(async move {
                    fetch(&world, host, server, document).await
                })),
                _ => {}
            }
        }
        sleep(dice.millis(0..400)).await;
        if Instant::now() >= end {
            return;
        }
    }
}

/// Purges everything. True if every server has confirmed it.
async fn purge(world: &World, host: &str) -> Result<bool, String> {
    let asked = documents(world, host).ok_or("the host is down")?;
    let mesh = asked.mesh().clone();
    let (primary, _) = places(&mesh, APPLICATION)
        .into_iter()
        .next()
        .ok_or("no such site")?;
    let state_of_primary = || {
        let mesh = documents(world, primary.as_str())?.mesh().clone();
        Some((mesh.view().revision, places(&mesh, APPLICATION)))
    };
    let (before, versions) = (state_of_primary(), versions(world));
    let purged = at_host(&mesh, async move {
        asked.purge(APPLICATION, Purge::Prefix("/".into())).await
    });
    let reached = purged.await.map_err(|error| error.to_string())?;
    world.tell(format_args!(
        "{host}: purge of the application at {versions:?}: {reached:?}"
    ));
    let unreachable = reached.map_err(|error| error.to_string())?.unreachable;
    // Across an edit there is no telling which servers the answer speaks of.
    if let Some((_, mut confirmed)) =
        before.filter(|before| Some(before) == state_of_primary().as_ref())
    {
        let primary = confirmed[0].clone();
        confirmed.retain(|(_, leaf)| !unreachable.contains(leaf));
        world.site.borrow_mut().purged.push(Purged {
            versions,
            primary,
            confirmed,
        });
    }
    Ok(unreachable.is_empty())
}

/// A successful response with its whole body.
async fn ask(
    world: &World,
    host: &str,
    server: Arc<Server>,
    request: http::Request<Body>,
) -> Result<(http::response::Parts, Bytes), String> {
    let mesh = documents(world, host)
        .ok_or("the host is down")?
        .mesh()
        .clone();
    let answered = at_host(&mesh, async move {
        let (head, body) = server.serve(request, Client::default()).await.into_parts();
        (head, body.collect(u64::MAX).await)
    });
    let (head, body) = answered.await.map_err(|_| "the host stopped")?;
    match (head.status.as_u16(), body) {
        (200 | 206, Ok(body)) => Ok((head, body)),
        (200 | 206 | 400 | 502..=504, _) => {
            world.count("requests to the application that failed");
            Err(format!("{host} answers {}", head.status))
        }
        (status, _) => {
            world.violate(format_args!(
                "a request to the application ends with {status}"
            ));
            Err(status.to_string())
        }
    }
}

/// A POST or a personal page, either of which must come back as `own`.
async fn ask_own(world: &World, host: &str, server: Arc<Server>, own: String) {
    let request = match world.dice.chance(0.5) {
        true => http::Request::post("/form").body(Body::Full(own.clone().into())),
        false => http::Request::get(PERSONAL)
            .header("cookie", &own)
            .body(Body::EMPTY),
    };
    let got = ask(world, host, server, request.unwrap()).await;
    let posts = world
        .site
        .borrow()
        .origin
        .lock()
        .posts
        .get(own.as_bytes())
        .copied();
    if posts > Some(1) || got.as_ref().is_ok_and(|(_, body)| *body != own) {
        world.violate(format_args!(
            "{own} arrived {posts:?} times, and got {got:?}"
        ));
    } else if got.is_ok() {
        world.count("requests passed to the origin");
    }
}

/// Gives the version that was served.
async fn fetch(
    world: &World,
    host: &str,
    server: Arc<Server>,
    document: usize,
) -> Result<usize, String> {
    let mesh = documents(world, host)
        .ok_or("the host is down")?
        .mesh()
        .clone();
    let ((path, length, lifetime), began) = (DOCUMENTS[document], Instant::now());
    let (place, primary) = (
        (host.into(), server.leaf()),
        places(&mesh, APPLICATION).swap_remove(0),
    );
    let binds = |purged: &&Purged| purged.primary == primary && purged.confirmed.contains(&place);
    let least = (world.site.borrow().purged.iter().filter(binds))
        .map(|purged| purged.versions[document])
        .max();
    let (mut request, mut range) = (http::Request::get(path), 0..length);
    if document == VIDEO {
        range = RANGES[world.dice.below(RANGES.len())].clone();
        request = request.header("range", format!("bytes={}-{}", range.start, range.end - 1));
    }
    let (head, body) = ask(world, host, server, request.body(Body::EMPTY).unwrap()).await?;
    let outcome: Outcome = *head.extensions.get().unwrap();
    let version: usize = head.headers["etag"]
        .to_str()
        .unwrap()
        .trim_matches('"')
        .parse()
        .unwrap();
    let told = format!("{host} serves version {version} of {path} ({outcome})");
    world.tell(&told);
    world.count(match outcome {
        Outcome::Hit if document == VIDEO => "ranges that hit slices",
        _ if document == VIDEO => "ranges forwarded",
        _ => "documents of the origin served",
    });
    let replaced = world.site.borrow().origin.lock().replaced[document]
        .get(version)
        .copied();
    // Ages are counted on the wall clock.
    let is_timed = world.clock_steps.get() == 0 && !matches!(outcome, Outcome::Stale { .. });
    let expired = replaced.map(|at| at + Duration::from_millis(lifetime * 1000 + 10));
    match () {
        () if body != bytes_of(version, range) => {
            world.violate(format_args!("{told} with other bytes"))
        }
        () if Some(version) < least => world.violate(format_args!("{told} after its purge")),
        () if is_timed && expired.is_some_and(|at| at < began) => {
            world.violate(format_args!("{told} beyond its lifetime"));
        }
        () => {}
    }
    Ok(version)
}

/// After a purge every server gives the present versions.
pub async fn converges(world: &World, members: &[&'static str]) -> Check {
    let all = members.iter().flat_map(|host| {
        (servers(world, host, APPLICATION).into_iter()).map(move |server| (*host, server))
    });
    let all = Vec::from_iter(all);
    if all.is_empty() {
        return Ok(());
    }
    if !purge(world, members[0]).await? {
        return Err("a purge does not reach every server of the application".into());
    }
    let check = async |((host, server), document): (&(&str, Arc<Server>), usize)| match fetch(
        world,
        host,
        Arc::clone(server),
        document,
    )
    .await?
    {
        version if version == versions(world)[document] => Ok(()),
        version => Err(format!(
            "{host} still has version {version} of {}",
            DOCUMENTS[document].0
        )),
    };
    let requests =
        (all.iter()).flat_map(|server| (0..VIDEO).map(move |document| (server, document)));
    join_all(requests.chain([(&all[all.len() - 1], VIDEO)]).map(check))
        .await
        .into_iter()
        .collect()
}
