//! The `worldtree` program.

mod allocator;

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

fn main() -> std::process::ExitCode {
    // Before anything else, since a service manager may ask for a reload as soon as it has started a host.
    #[cfg(unix)]
    if std::env::args_os().nth(1).is_some_and(|verb| verb == "run")
        && let Err(error) = outlive_hangups()
    {
        eprintln!("error: cannot catch SIGHUP: {error}");
        return std::process::ExitCode::FAILURE;
    }
    worldtree::main()
}

/// From now on SIGHUP does not end the process. One that comes before the host listens for it loses
/// nothing: a host reads its files as it starts, and looks at them again once it runs.
#[cfg(unix)]
fn outlive_hangups() -> std::io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    // tokio's handler stays for the life of the process, also when this runtime is gone.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    let _entered = runtime.enter();
    signal(SignalKind::hangup()).map(drop)
}
