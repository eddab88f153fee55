//! Writes a small reply's head and body to the socket as one buffer.
//!
//! Several buffers go out by `writev`, which passes through the kernel's file layer, and one buffer
//! by `send`, which does not. For a small reply, the copy costs less than that detour.

use std::{
    cell::RefCell,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::AsyncWrite;

const MAX_JOINED: usize = 16 << 10;

thread_local! {
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Behaves as [`AsyncWrite::poll_write_vectored`] does.
pub fn poll_joined(
    stream: Pin<&mut impl AsyncWrite>,
    context: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    match slices {
        [only] => stream.poll_write(context, only),
        _ if slices.iter().map(|slice| slice.len()).sum::<usize>() > MAX_JOINED => {
            stream.poll_write_vectored(context, slices)
        }
        _ => JOINED.with_borrow_mut(|joined| {
            joined.clear();
            slices.iter().for_each(|slice| joined.extend_from_slice(slice));
            stream.poll_write(context, joined)
        }),
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::io::{AsyncReadExt, duplex};

    use super::*;

    #[tokio::test]
    async fn every_byte_arrives_in_order_though_each_write_is_partial() {
        for size in [0, 10, MAX_JOINED - 4, MAX_JOINED, 3 * MAX_JOINED] {
            let body: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
            let (mut writer, mut reader) = duplex(7);
            let mut slices = [IoSlice::new(b"head"), IoSlice::new(&body)];
            let write = async move {
                let mut rest = &mut slices[..];
                while !rest.is_empty() {
                    let wrote = poll_fn(|cx| poll_joined(Pin::new(&mut writer), cx, rest)).await;
                    IoSlice::advance_slices(&mut rest, wrote.unwrap());
                }
            };
            let mut received = Vec::new();
            tokio::join!(write, reader.read_to_end(&mut received)).1.unwrap();
            assert_eq!(received, [b"head", &body[..]].concat());
        }
    }
}
