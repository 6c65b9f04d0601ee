//! Reading a request's body within the limits on its size, its time and the memory of all bodies together.

use super::{Context, Failure, Reply};
use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use futures::StreamExt;
use hyper::body::Body as _;
use std::borrow::Cow;
use tokio::sync::OwnedSemaphorePermit;

/// A body of this size or less is never refused for the sake of others.
pub const SMALL_BYTES: usize = 32 << 10;
/// The memory that all larger bodies of one kind may take together.
pub const SHARED_BYTES: usize = 256 << 20;

/// Holds its share of the memory for as long as it lives.
pub struct ReceivedBody {
    bytes: Bytes,
    _share: Option<OwnedSemaphorePermit>,
}

impl ReceivedBody {
    pub fn is_small(&self) -> bool {
        self.bytes.len() <= SMALL_BYTES
    }

    /// PredictionIO's Java SDK sends Latin-1, and does not say so.
    pub fn as_utf8(&self) -> Cow<'_, [u8]> {
        let is_latin1 = std::str::from_utf8(&self.bytes).is_err()
            && !self.bytes.iter().any(|&byte| byte == 0 || (0x80..0xa0).contains(&byte));
        if is_latin1 {
            String::from_iter(self.bytes.iter().copied().map(char::from)).into_bytes().into()
        } else {
            self.bytes.as_ref().into()
        }
    }
}

/// Queries need no key, so they must not be able to use up the memory for events.
#[derive(Clone, Copy)]
pub enum Purpose {
    Query,
    Events,
}

impl Context {
    pub(super) async fn read_body(&self, body: Body, limit: usize, purpose: Purpose) -> Reply<ReceivedBody> {
        let too_large =
            || Failure::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is past the limit of {limit} bytes"));
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let read = async {
            let mut parts = body.into_data_stream();
            let mut bytes = Vec::new();
            let mut share: Option<OwnedSemaphorePermit> = None;
            while let Some(part) = parts.next().await {
                let part = part.map_err(|_| Failure::new(StatusCode::BAD_REQUEST, "the body was cut short".into()))?;
                if bytes.len() + part.len() > limit {
                    return Err(too_large());
                }
                if bytes.len() + part.len() > SMALL_BYTES {
                    let more = self.body_memory[purpose as usize].clone().try_acquire_many_owned(part.len() as u32);
                    let more = more.map_err(|_| {
                        Failure::unavailable(format!(
                            "large requests fill their limit of {SHARED_BYTES} bytes; try again later"
                        ))
                    })?;
                    match &mut share {
                        Some(share) => share.merge(more),
                        None => share = Some(more),
                    }
                }
                bytes.extend_from_slice(&part);
            }
            Ok(ReceivedBody { bytes: bytes.into(), _share: share })
        };
        tokio::time::timeout(self.timeout, read).await.unwrap_or_else(|_| {
            Err(Failure::new(
                StatusCode::REQUEST_TIMEOUT,
                format!("the body took longer than {:?} to arrive", self.timeout),
            ))
        })
    }
}
