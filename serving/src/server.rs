//! Starts both servers, and stops them cleanly.

use crate::app::App;
use crate::options::{Common, ServerArgs};
use crate::{connection, http, upkeep};
use anyhow::{Context, Result};
use crossrec_schemas::config::Engine;
use crossrec_schemas::{bad_input, require};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// A client that finds the port open should find the model loaded. Events and probes must not wait long for that.
const WAIT_FOR_MODEL: Duration = Duration::from_secs(1);
const SIGXFSZ: i32 = 25;

fn address_of(host: &str) -> Result<IpAddr> {
    let mut addresses =
        (host, 0).to_socket_addrs().map_err(|error| bad_input!("--host {host} is not an address: {error}"))?;
    addresses.next().map(|address| address.ip()).ok_or_else(|| bad_input!("--host {host} has no address"))
}

pub fn run(engine: Engine, common: &Common, args: &ServerArgs) -> Result<()> {
    let (keys, host) = (http::Keys::new(&args.access_key), address_of(&args.host)?);
    require!(
        host.is_loopback() || keys.are_required(),
        "--host {} would let anyone write and read events; set CROSSREC_ACCESS_KEY or --access-key",
        args.host
    );

    let runtime = tokio::runtime::Runtime::new()?;
    let entered = runtime.enter();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Left alone, this signal kills the process at a file size limit; handled, the write fails as on a full disk.
    let _too_large = signal(SignalKind::from_raw(SIGXFSZ))?;
    let app = Arc::new(App::open(engine, common, runtime.handle().clone())?);
    let (queries, events) = http::routers(&app, keys, args)?;
    upkeep::start(&app, args.flush_interval, args.poll_interval)?;
    let served = runtime.block_on(async {
        app.wait_for_first_model(WAIT_FOR_MODEL).await;
        let listen = |port: u16, flag: &str| {
            let address = SocketAddr::new(host, port);
            connection::listen(address)
                .with_context(|| format!("cannot listen on {address}; choose another with {flag}"))
        };
        let (event_listener, query_listener) = (listen(args.event_port, "--event-port")?, listen(args.port, "--port")?);
        let [query_url, event_url] =
            [query_listener.local_addr()?, event_listener.local_addr()?].map(|address| format!("http://{address}"));
        tracing::info!(queries = %query_url, events = %event_url, "listening");
        let stop = CancellationToken::new();
        let wait_for_signal = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("stopping");
            app.stopping.store(true, Ordering::Relaxed);
            stop.cancel();
        };
        let serve = |listener, routes| connection::serve(listener, routes, args.timeout, &stop);
        tokio::join!(wait_for_signal, serve(query_listener, queries), serve(event_listener, events));
        anyhow::Ok(())
    });
    let closed = app.close();
    // The runtime stays up until the process ends, for a background thread may be in the middle of a request.
    drop(entered);
    std::mem::forget(runtime);
    served.and(closed)
}
