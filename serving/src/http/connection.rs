//! Accepts connections, and closes those that stall.
//!
//! An idle one stays open, because several SDKs never retry a request on a connection that was closed meanwhile.

use super::Certificate;
use super::unread_body::UnreadBody;
use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Notify;
use tokio::time::Sleep;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

/// How long requests under way may take once a stop is asked for.
const DRAIN: Duration = Duration::from_secs(10);
const BACKLOG: u32 = 1024;

/// The phases of a connection. A new one is idle, since Ruby's SDK connects long before its first request.
const RECEIVING_HEAD: u8 = 0;
const HANDLING: u8 = 1;
const IDLE: u8 = 2;

struct Watched {
    stream: Either<TcpStream, Box<TlsStream<TcpStream>>>,
    phase: Arc<AtomicU8>,
    timeout: Duration,
    /// Run only while a head is incomplete, and while the client takes none of an answer.
    head_deadline: Option<Pin<Box<Sleep>>>,
    write_deadline: Option<Pin<Box<Sleep>>>,
}

fn wait<T>(deadline: &mut Option<Pin<Box<Sleep>>>, timeout: Duration, context: &mut Context) -> Poll<io::Result<T>> {
    let deadline = deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
    deadline.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
}

impl AsyncRead for Watched {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let read = Pin::new(&mut this.stream).poll_read(context, buffer);
        let phase = this.phase.load(Ordering::Relaxed);
        match (&read, phase) {
            (Poll::Pending, RECEIVING_HEAD) => return wait(&mut this.head_deadline, this.timeout, context),
            (_, RECEIVING_HEAD) => return read,
            (Poll::Ready(_), IDLE) => this.phase.store(RECEIVING_HEAD, Ordering::Relaxed),
            _ => {}
        }
        this.head_deadline = None;
        read
    }
}

impl AsyncWrite for Watched {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let written = Pin::new(&mut this.stream).poll_write(context, bytes);
        if written.is_pending() {
            return wait(&mut this.write_deadline, this.timeout, context);
        }
        this.write_deadline = None;
        written
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        // TLS holds some bytes back, so a client that takes nothing may also stall here.
        let this = self.get_mut();
        match Pin::new(&mut this.stream).poll_flush(context) {
            Poll::Pending => wait(&mut this.write_deadline, this.timeout, context),
            flushed => {
                this.write_deadline = None;
                flushed
            }
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(context)
    }
}

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    // Connections inherit this, so the system closes those whose client has vanished.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub async fn serve(
    listener: TcpListener,
    routes: Router,
    certificate: Option<&Certificate>,
    timeout: Duration,
    stop: &CancellationToken,
) {
    static OUT_OF_FILES: Notify = Notify::const_new();
    let connections = GracefulShutdown::new();
    let protocol = hyper::server::conn::http1::Builder::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                // Usually too many open files.
                tracing::warn!("cannot accept a connection, so idle ones are closed: {error}");
                OUT_OF_FILES.notify_waiters();
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        // A connection that fails here fails again, visibly, when it is read.
        let _ = stream.set_nodelay(true);
        let phase = Arc::new(AtomicU8::new(IDLE));
        let routes = TowerToHyperService::new(routes.clone());
        let in_service = phase.clone();
        let unread = UnreadBody::default();
        let service = service_fn(move |request| {
            in_service.store(HANDLING, Ordering::Relaxed);
            let response = routes.call(unread.watch(request));
            let phase = in_service.clone();
            let unread = unread.clone();
            async move {
                let Ok(mut response) = response.await;
                phase.store(IDLE, Ordering::Relaxed);
                unread.announce(&mut response);
                Ok::<_, Infallible>(response)
            }
        });
        let acceptor = certificate.map(Certificate::acceptor);
        let watcher = connections.watcher();
        let protocol = protocol.clone();
        let watched_phase = phase.clone();
        let stop = stop.clone();
        // The handshake belongs to the connection's own task, so that a slow one holds up no other.
        let connection = async move {
            let stream = match acceptor {
                Some(acceptor) => {
                    let handshake = tokio::time::timeout(timeout, acceptor.accept(stream));
                    Either::Right(Box::new(stop.run_until_cancelled(handshake).await?.ok()?.ok()?))
                }
                None => Either::Left(stream),
            };
            let watched = Watched { stream, phase: watched_phase, timeout, head_deadline: None, write_deadline: None };
            watcher.watch(protocol.serve_connection(TokioIo::new(watched), service)).await.ok()
        };
        let is_in_the_way = async move {
            while {
                OUT_OF_FILES.notified().await;
                phase.load(Ordering::Relaxed) == HANDLING
            } {}
        };
        tokio::spawn(async move {
            tokio::select! { biased; _ = connection => {}, () = is_in_the_way => {} }
        });
    }
    drop(listener);
    if tokio::time::timeout(DRAIN, connections.shutdown()).await.is_err() {
        tracing::warn!("some requests were cut off");
    }
}
