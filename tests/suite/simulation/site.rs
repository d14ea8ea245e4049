//! The site's clients: they put, delete, purge and fetch at random hosts, and each response is checked.
//!
//! All hosts see one folder, as on a network file system, so an edit can move the primary.

mod application;
mod origin;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};
use worldtree_documents::{
    AdminError, Body, Client, Documents, Io, Options, Outcome, Purge, Server, host_of,
};
use worldtree_mesh::{Mesh, WallTime};
use worldtree_topology::{DomainId, Policy};

pub use self::application::Purged;
pub use self::origin::Origin;
use super::plan::{FILES, SITE};
use super::recovery::Check;
use super::site_model::{Asked, Change, Place, body_of};
use super::world::World;

/// How long a check of the recovery waits for one response.
const PATIENCE: Duration = Duration::from_secs(1);
/// The last file is costly, so it is asked for seldom.
const LARGE: usize = FILES.len() - 1;

/// Makes the disks and the origin that all hosts share.
pub fn prepare(world: &World, now: WallTime, disk_delay: Duration) {
    let origin = Arc::clone(&world.site.borrow().origin);
    let answer = move |request| origin::answer(Arc::clone(&origin), request);
    world.site.borrow_mut().io = Some(Io::simulated(now, disk_delay, answer));
}

/// Gives a host that has just started its servers, on the files that it left.
pub fn start(world: &World, host: &'static str) {
    let Ok(own) = world.tree.internals(host) else {
        return;
    };
    let options = Options {
        data: std::env::temp_dir().join(host),
        base: std::env::temp_dir(),
        own_file: None,
        audit_period: None,
        io: world.site.borrow().io.clone().unwrap(),
    };
    let documents = Documents::start(own.mesh, own.location, options);
    world.documents.borrow_mut().insert(host, documents);
    world.site.borrow_mut().restarted(host);
}

fn documents(world: &World, host: &str) -> Option<Documents> {
    let documents = world.documents.borrow().get(host).cloned();
    documents.filter(|documents| !documents.mesh().is_stopped())
}

fn servers(world: &World, host: &str, site: &str) -> Vec<Arc<Server>> {
    documents(world, host).map_or(Vec::new(), |documents| {
        documents.servers().named(site).to_vec()
    })
}

/// Where a host believes the servers to be, the primary first.
fn places(mesh: &Mesh, site: &str) -> Vec<Place> {
    let view = mesh.view();
    let Some(site) = view.topology.site(site) else {
        return Vec::new();
    };
    let leaves = site.secondaries.iter().map(|secondary| secondary.leaf);
    let place = |leaf| (host_of(&view, mesh.host(), leaf).unwrap(), leaf);
    std::iter::once(site.primary)
        .chain(leaves)
        .map(place)
        .collect()
}

fn policies(mesh: &Mesh) -> Vec<Policy> {
    let view = mesh.view();
    let rules = view.topology.site(SITE).unwrap().rules.iter();
    rules.filter_map(|rule| rule.policy).collect()
}

/// Notes which policies are in force, and which hosts cannot hear from their primary.
pub fn observe(world: &World) {
    let (mut model, awake) = (world.site.borrow_mut(), Vec::from_iter(world.awake()));
    for (host, documents) in world.documents.borrow().iter() {
        let mesh = documents.mesh();
        if !mesh.is_stopped() {
            model.in_force(&policies(mesh));
            let (primary, _) = places(mesh, SITE).swap_remove(0);
            let is_alone = awake.contains(host) && !awake.contains(&primary.as_str());
            model.alone(host, is_alone.then_some(primary));
        }
    }
}

/// Runs a request as a task of its host, so that it freezes and ends with it.
fn at_host<T: 'static>(
    mesh: &Mesh,
    request: impl Future<Output = T> + 'static,
) -> oneshot::Receiver<T> {
    let (reply, replied) = oneshot::channel();
    mesh.spawn(async move { drop(reply.send(request.await)) });
    replied
}

/// Starts requests until `end`, without waiting for earlier ones.
pub async fn run(world: &Rc<World>, end: Instant) {
    futures::join!(use_folder(world, end), application::run(world, end));
}

async fn use_folder(world: &Rc<World>, end: Instant) {
    while Instant::now() < end {
        observe(world);
        let (world, pause) = (Rc::clone(world), world.dice.millis(0..240));
        spawn_local(async move {
            let dice = &world.dice;
            let file = if dice.chance(0.08) {
                LARGE
            } else {
                dice.below(LARGE)
            };
            let is_missing = world.site.borrow_mut().look(file).is_none();
            let change = match dice.below(30) {
                0 => Some(Change::Delete),
                1..4 => Some(Change::Purge),
                roll => (roll < 10 || is_missing).then_some(Change::Put),
            };
            if let Some((host, change)) = dice.pick_any(world.awake()).zip(change) {
                let all = change == Change::Purge && dice.chance(0.2);
                let _ = administer(&world, host, change, (!all).then_some(file)).await;
            }
            for host in world.awake() {
                for server in servers(&world, host, SITE)
                    .into_iter()
                    .filter(|_| dice.chance(0.5))
                {
                    spawn_local(fetch(Rc::clone(&world), host, server, file));
                }
            }
        });
        sleep(pause).await;
    }
}

/// Changes one file, or with `None` purges all. Gives the secondaries that have not confirmed it.
async fn administer(
    world: &World,
    host: &str,
    change: Change,
    file: Option<usize>,
) -> Result<Vec<DomainId>, String> {
    let asked = documents(world, host).ok_or("the host is down")?;
    let (mesh, path) = (asked.mesh().clone(), file.map_or("/", |file| FILES[file].0));
    let (primary, _) = places(&mesh, SITE).swap_remove(0);
    let state_of_primary = || {
        let mesh = documents(world, primary.as_str())?.mesh().clone();
        Some((mesh.view().revision, places(&mesh, SITE)))
    };
    let (before, (version, outdated)) = (
        state_of_primary(),
        world.site.borrow_mut().begin(change, file),
    );
    let request = format!("{host}: {change:?} {path} as {version}");
    world.tell(format_args!("{request} ..."));
    let result = at_host(&mesh, async move {
        match (change, file) {
            (Change::Put, Some(file)) => {
                asked
                    .put(SITE, path, Body::Full(body_of(file, version)))
                    .await
            }
            (Change::Delete, Some(_)) => asked.delete(SITE, path).await,
            (_, Some(_)) => asked.purge(SITE, Purge::Paths([path.into()].into())).await,
            (_, None) => asked.purge(SITE, Purge::Prefix(path.into())).await,
        }
    });
    let result = result.await.unwrap_or(Err(AdminError::PrimaryUnreachable));
    world.tell(format_args!("   {request}: {result:?}"));
    let reached = result.map_err(|error| {
        use AdminError::{CutShort, NoSuchFile, PrimaryUnreachable};
        if !matches!(error, CutShort | NoSuchFile | PrimaryUnreachable) {
            world.violate(format_args!("a sound request is refused: {error}"));
        }
        world.count("changes of files that failed");
        format!("{host}: {error}")
    })?;
    world.count(&format!("changes of files: {change:?}"));
    // Across an edit there is no telling which servers the answer speaks of.
    if let Some((_, places)) = before.filter(|before| Some(before) == state_of_primary().as_ref()) {
        let verdict =
            world
                .site
                .borrow_mut()
                .finish(change, outdated, places, &reached.unreachable);
        verdict.unwrap_or_else(|violation| world.violate(violation));
    }
    Ok(reached.unreachable)
}

/// Asks as the web listener does. Gives the version, or `None` for a 404, unless that is not fresh.
async fn fetch(
    world: Rc<World>,
    host: &'static str,
    server: Arc<Server>,
    file: usize,
) -> Result<Option<u32>, String> {
    let mesh = documents(&world, host)
        .ok_or("the host is down")?
        .mesh()
        .clone();
    let (place, primary) = (
        (host.into(), server.leaf()),
        places(&mesh, SITE).swap_remove(0),
    );
    let leaf = mesh
        .view()
        .topology
        .domain(server.leaf())
        .unwrap()
        .name
        .clone();
    let request = async move {
        let (path, asked) = (
            FILES[file].0,
            world.site.borrow_mut().ask(place, primary, file),
        );
        let (head, body) = http::Request::get(path)
            .body(Body::EMPTY)
            .unwrap()
            .into_parts();
        let response = match server.hit(&head, Client::default()) {
            Some(hit) => hit,
            None => (server.serve(http::Request::from_parts(head, body), Client::default())).await,
        };
        let outcome = response.extensions().get().copied().unwrap_or(Outcome::Hit);
        let (status, body) = (response.status(), response.into_body());
        observe(&world);
        let asked = world.site.borrow_mut().answered(asked, outcome);
        let (status, body) = (status.as_u16(), body.collect(u64::MAX).await);
        let got = body
            .map_err(|error| error.to_string())
            .and_then(|body| judge(&world, &asked, &server, status, &body));
        let told = format!(
            "{host}: get {path} at {leaf}, after {:?}: {got:?} ({outcome})",
            asked.began.elapsed()
        );
        world.tell(&told);
        world.count(match (&got, outcome) {
            (Err(_), _) => "fetches unavailable",
            (_, Outcome::Hit) => "fetches that hit",
            (_, Outcome::Stale { .. }) => "fetches served stale",
            _ => "fetches forwarded",
        });
        got.ok()
            .filter(|_| !matches!(outcome, Outcome::Stale { .. }))
            .ok_or(told)
    };
    let answer = timeout(PATIENCE, at_host(&mesh, request)).await;
    answer
        .ok()
        .and_then(Result::ok)
        .ok_or(format!("{host} gives no response for {}", FILES[file].0))?
}

fn judge(
    world: &World,
    asked: &Asked,
    server: &Server,
    status: u16,
    body: &Bytes,
) -> Result<Option<u32>, String> {
    let verdict = match status {
        502 | 503 => return Err(status.to_string()),
        200 => world
            .site
            .borrow_mut()
            .judge(asked, server, world.clock_steps.get(), body)
            .map(Some),
        404 => world.site.borrow_mut().judge_absence(asked).map(|()| None),
        _ => Err(format!("a fetch ends with {status}")),
    };
    verdict.inspect_err(|violation| world.violate(violation))
}

/// Every server gives a fresh response for each of `files`, and for those that are `exact` the present version.
async fn fetch_everywhere(
    world: &Rc<World>,
    members: &[&'static str],
    files: usize,
    exact: impl Fn(usize) -> bool,
) -> Check {
    let check = async |(host, server, file)| {
        let got = fetch(Rc::clone(world), host, server, file).await?;
        match world.site.borrow_mut().look(file) {
            present if present == got || !exact(file) => Ok(()),
            present => Err(format!(
                "{host} has {got:?} of {}, not {present:?}",
                FILES[file].0
            )),
        }
    };
    let servers = members.iter().flat_map(|host| {
        servers(world, host, SITE)
            .into_iter()
            .map(move |server| (*host, server))
    });
    let requests = servers
        .flat_map(|(host, server)| (0..files).map(move |file| (host, Arc::clone(&server), file)));
    join_all(requests.map(check)).await.into_iter().collect()
}

pub async fn serves(world: &Rc<World>, members: &[&'static str]) -> Check {
    fetch_everywhere(world, members, LARGE, |_| false).await
}

/// Copies come right by themselves, unless their policy lets them last. A purge ends those too.
pub async fn converges(world: &Rc<World>, members: &[&'static str]) -> Check {
    let asked = documents(world, members[0]).ok_or("the host is down")?;
    let policies = policies(asked.mesh());
    let ends_soon = |file: usize| policies[file] != Policy::Alex;
    fetch_everywhere(world, members, LARGE, ends_soon).await?;
    for file in (0..FILES.len()).filter(|file| policies[*file] == Policy::Adaptive) {
        if let Ok(described) = asked.describe(SITE, FILES[file].0).await {
            world.count(&format!("adaptive ends on {}", described.policy));
        }
    }
    match administer(world, world.dice.pick(members), Change::Purge, None).await?[..] {
        [] => fetch_everywhere(world, members, FILES.len(), |_| true).await?,
        _ => return Err("a purge does not reach every server".into()),
    }
    application::converges(world, members).await
}
