//! Starts the apps and the servers, and stops them cleanly.

use crate::app::App;
use crate::http::{self, connection};
use crate::setup::app_configs::{AppConfig, AppConfigs, variable_suffix};
use crate::setup::options::{ServerArgs, ServingOptions};
use crate::upkeep;
use anyhow::{Context, Result};
use crossrec_base::error::describe;
use crossrec_base::refuse;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// A client that finds the port open should find the model loaded. Events and probes must not wait long for that.
const WAIT_FOR_MODEL: Duration = Duration::from_secs(1);
const SIGXFSZ: i32 = 25;

/// Side by side, so that one app whose store is slow delays no other.
fn for_each<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(items.into_iter().map(|item| scope.spawn(|| work(item))));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

fn start(
    entry: AppConfig,
    is_single: bool,
    common: &ServingOptions,
    args: &ServerArgs,
    runtime: &Handle,
) -> http::StartedApp {
    let AppConfig { name, file, config, keys } = entry;
    let span = if is_single { tracing::Span::none() } else { tracing::warn_span!("app", app = name) };
    let _of_app = span.enter();
    let _on_runtime = runtime.enter();
    let app = config.and_then(|config| {
        for warning in &config.warnings {
            tracing::warn!("{warning}");
        }
        let app = Arc::new(App::open(config, &file, (!is_single).then_some(&name), common, runtime.clone())?);
        upkeep::start(&app, args.flush_interval, args.poll_interval).map(|()| app)
    });
    if let Some(error) = app.as_ref().err()
        && !is_single
    {
        tracing::error!("this app is not served until it is mended and the server restarted: {}", describe(error));
    }
    http::StartedApp { name, keys, app }
}

pub fn run(common: &ServingOptions, args: &ServerArgs) -> Result<()> {
    crossrec_store::scratch_failures::survive();
    let host = args.address()?;
    let AppConfigs { entries, is_single } = AppConfigs::read(common, args, host)?;
    if let Some(open) =
        entries.iter().find(|entry| entry.config.is_ok() && !entry.keys.are_required() && !host.is_loopback())
    {
        let remedy = if is_single {
            "CROSSREC_ACCESS_KEY or --access-key".into()
        } else {
            format!("CROSSREC_ACCESS_KEY_{}", variable_suffix(&open.name))
        };
        refuse!("--host {} would let anyone write and read events; set {remedy}", args.host);
    }
    let mut configs = entries.iter().filter_map(|entry| entry.config.as_ref().ok());
    if let Some(config) = configs.find(|config| config.has_events_in_bucket() && common.wal_dir.is_none()) {
        refuse!(
            "accepted events wait in a log before they reach {}; pass --wal-dir with a folder that outlasts this \
             process and its container",
            config.events_location
        );
    }
    let browsers = http::Browsers::new(args, host)?;
    let certificate = http::Certificate::of(args)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(http::THREADS_PER_APP * entries.len())
        .enable_all()
        .build()?;
    let entered = runtime.enter();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // Left alone, this signal kills the process at a file size limit; handled, the write fails as on a full disk.
    let _too_large = signal(SignalKind::from_raw(SIGXFSZ))?;
    let mut started = for_each(entries, |entry| start(entry, is_single, common, args, runtime.handle()));
    let apps = Vec::from_iter(started.iter().filter_map(|one| one.app.as_ref().ok().cloned()));
    if apps.is_empty() {
        return started.swap_remove(0).app.map(drop);
    }
    let routes = http::routes_of_ports(started, is_single, args, browsers, &certificate);
    let served = runtime.block_on(async {
        futures::future::join_all(apps.iter().map(|app| app.models.wait_for_first(WAIT_FOR_MODEL))).await;
        let listen = |port: u16, flag: &str| {
            let address = SocketAddr::new(host, port);
            connection::listen(address)
                .with_context(|| format!("cannot listen on {address}; choose another with {flag}"))
        };
        let harness = args.harness_port.map(|port| listen(port, "--harness-port")).transpose()?;
        let event_listener = listen(args.event_port, "--event-port")?;
        let query_listener = listen(args.port, "--port")?;
        let scheme = if certificate.is_some() { "https" } else { "http" };
        let [query_url, event_url] =
            [query_listener.local_addr()?, event_listener.local_addr()?].map(|address| format!("{scheme}://{address}"));
        tracing::info!(queries = %query_url, events = %event_url, "listening");
        let stop = CancellationToken::new();
        let wait_for_signal = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("stopping");
            for app in &apps {
                app.stopping.store(true, Ordering::Relaxed);
            }
            stop.cancel();
        };
        let servers = [(query_listener, routes.queries), (event_listener, routes.events)]
            .into_iter()
            .chain(harness.zip(Some(routes.harness)));
        let servers = servers
            .map(|(listener, routes)| connection::serve(listener, routes, certificate.as_deref(), args.timeout, &stop));
        tokio::join!(wait_for_signal, futures::future::join_all(servers));
        anyhow::Ok(())
    });
    let closed = for_each(apps, |app| app.close()).into_iter().collect();
    // The runtime stays up until the process ends, for a background thread may be in the middle of a request.
    drop(entered);
    std::mem::forget(runtime);
    served.and(closed)
}
