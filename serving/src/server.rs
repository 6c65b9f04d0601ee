//! Starts both servers, and stops them cleanly.

use crate::app::App;
use crate::cli::{Common, ServerArgs};
use crate::intake::Intake;
use crate::metrics::Metrics;
use crate::{http, search, upkeep};
use anyhow::{Context, Result};
use axum::Router;
use crossrec_schemas::config::Engine;
use crossrec_schemas::error::{describe, is_bad_input};
use crossrec_schemas::events::Ledger;
use crossrec_schemas::store::Store;
use crossrec_schemas::{bad_input, require};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// How long requests under way may take once a stop is asked for.
const DRAIN: Duration = Duration::from_secs(10);
const SIGXFSZ: i32 = 25;

pub fn run(engine: Engine, common: &Common, args: &ServerArgs) -> Result<()> {
    let keys = http::Keys::new(&args.access_key);
    let addresses = (args.host.as_str(), 0)
        .to_socket_addrs()
        .map_err(|error| bad_input!("--host {} is not an address: {error}", args.host))?;
    let Some(host) = addresses.map(|address| address.ip()).next() else {
        return Err(bad_input!("--host {} has no address", args.host));
    };
    require!(
        host.is_loopback() || keys.are_required(),
        "--host {} would let anyone write and read events; set CROSSREC_ACCESS_KEY or --access-key",
        args.host
    );

    let (runtime, workspace) = (tokio::runtime::Runtime::new()?, common.workspace()?);
    let entered = runtime.enter();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Left alone, this signal kills the process at a file size limit; handled, the write fails as on a full disk.
    let _too_large = signal(SignalKind::from_raw(SIGXFSZ))?;
    let events = Store::open(&engine.events_location)?;
    // A wrong key or bucket will not mend itself. A store that is down may, and the log takes events meanwhile.
    Ledger::read(&events).map(drop).or_else(|error| if is_bad_input(&error) { Err(error) } else { Ok(()) })?;
    let app = Arc::new(App {
        intake: Intake::open(&common.wal_dir(&engine), events.clone(), &workspace.path())?,
        events,
        models: Store::open(&engine.model_location)?,
        search: search::Client::of(&engine)?,
        engine,
        scratch: workspace.path(),
        generation: Default::default(),
        loading: Default::default(),
        model_problem: Default::default(),
        metrics: Metrics::new(),
        stopping: Default::default(),
        runtime: runtime.handle().clone(),
    });
    let (queries, events) = http::routers(&app, keys, args)?;
    // A client that finds the port open should find the model loaded. Publishing to a search server can take
    // minutes, though, and events must not wait for that.
    if app.search.is_none()
        && let Err(error) = upkeep::refresh(&app, false)
    {
        tracing::error!("{}", describe(&error));
    }
    runtime.block_on(async {
        let listen = async |port: u16, flag: &str| {
            TcpListener::bind(SocketAddr::new(host, port)).await.with_context(|| format!("cannot listen on {}; choose another with {flag}", SocketAddr::new(host, port)))
        };
        let (event_listener, query_listener) = (listen(args.event_port, "--event-port").await?, listen(args.port, "--port").await?);
        upkeep::start(&app, args.flush_interval, args.poll_interval)?;
        tracing::info!(queries = %format!("http://{}", query_listener.local_addr()?), events = %format!("http://{}", event_listener.local_addr()?), "listening");
        let stop = CancellationToken::new();
        let wait_for_signal = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("stopping");
            app.stopping.store(true, Ordering::Relaxed);
            stop.cancel();
        };
        tokio::join!(wait_for_signal, serve(query_listener, queries, args.timeout, &stop), serve(event_listener, events, args.timeout, &stop));
        anyhow::Ok(())
    })?;
    let flushed = app.flush().context("accepted events stay in the log, and the next start writes them out");
    // The runtime stays up until the process ends, for a background thread may be in the middle of a request.
    drop(entered);
    std::mem::forget(runtime);
    flushed
}

async fn serve(listener: TcpListener, routes: Router, timeout: Duration, stop: &CancellationToken) {
    let connections = GracefulShutdown::new();
    let mut protocol = hyper::server::conn::http1::Builder::new();
    protocol.timer(TokioTimer::new()).header_read_timeout(timeout);
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, _)) => {
                // A connection that fails here fails again, visibly, when it is read.
                let _ = stream.set_nodelay(true);
                tokio::spawn(
                    connections.watch(
                        protocol.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone())),
                    ),
                );
            }
            Err(error) => {
                // Usually too many open files, which closing connections will mend.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    if tokio::time::timeout(DRAIN, connections.shutdown()).await.is_err() {
        tracing::warn!("some requests were cut off");
    }
}
