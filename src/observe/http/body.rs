//! A response body that is rendered only as fast as it is read.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Frame;

const LONGEST_UNCHUNKED: usize = 128 * 1024;

pub type Body = UnsyncBoxBody<Bytes, Infallible>;

pub fn whole(content: impl Into<Bytes>) -> Body {
    Full::new(content.into()).boxed_unsync()
}

/// A short text is sent whole with a `Content-Length`, which even the simplest client understands. A long one is
/// sent in chunks.
pub fn in_parts(mut parts: impl Iterator<Item = String> + Send + Unpin + 'static) -> Body {
    let mut start = String::new();
    while start.len() < LONGEST_UNCHUNKED {
        match parts.next() {
            Some(part) => start += &part,
            None => return whole(start),
        }
    }
    Parts(std::iter::once(start).chain(parts)).boxed_unsync()
}

struct Parts<I>(I);

impl<I: Iterator<Item = String> + Unpin> hyper::body::Body for Parts<I> {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.0.next().map(|part| Ok(Frame::data(part.into()))))
    }
}
