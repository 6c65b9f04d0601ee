//! Tells a client when its connection will be closed because its request's body was not read.
//!
//! Hyper closes such a connection without a word if the body is still on its way, and the client's next request is lost.

use axum::http::header::CONNECTION;
use axum::http::{HeaderValue, Request};
use axum::response::Response;
use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

/// One connection has one of these, since it carries one request at a time.
#[derive(Clone, Default)]
pub struct UnreadBody(Arc<AtomicBool>);

impl UnreadBody {
    pub fn watch(&self, request: Request<Incoming>) -> Request<WatchedBody> {
        self.0.store(!request.body().is_end_stream(), Ordering::Relaxed);
        request.map(|body| WatchedBody(body, self.clone()))
    }

    pub fn announce(&self, response: &mut Response) {
        if self.0.load(Ordering::Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }
}

pub struct WatchedBody(Incoming, UnreadBody);

impl Body for WatchedBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self(body, UnreadBody(is_unread)) = &mut *self;
        let frame = ready!(Pin::new(&mut *body).poll_frame(context));
        is_unread.store(frame.is_some() && !body.is_end_stream(), Ordering::Relaxed);
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}
