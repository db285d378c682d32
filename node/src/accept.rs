//! Taking connections, only so many of which may be unauthenticated at once.

use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use socket2::{SockAddr, Socket};
use tracing::warn;

/// How many connections of one socket may be unproven at once. More wait in the backlog.
const MAX_UNAUTHENTICATED: usize = 512;

/// One of those places. Dropping it lets the next connection in.
pub(crate) struct Permit(SyncSender<()>);

impl Drop for Permit {
    fn drop(&mut self) {
        let _ = self.0.send(());
    }
}

/// Starts a thread that gives each connection a thread of its own.
pub(crate) fn accept_all(
    socket: Arc<Socket>,
    serve: impl Fn(Socket, SockAddr, Permit) + Send + Sync + 'static,
) {
    let (serve, (give_back, permits)) = (Arc::new(serve), sync_channel(MAX_UNAUTHENTICATED));
    (0..MAX_UNAUTHENTICATED).for_each(|_| drop(Permit(give_back.clone())));
    thread::spawn(move || {
        for permit in permits.iter().map(|()| Permit(give_back.clone())) {
            let serve = serve.clone();
            let started = socket.accept().and_then(|(socket, peer)| {
                thread::Builder::new().spawn(move || serve(socket, peer, permit))
            });
            if let Err(error) = started {
                warn!("cannot take a connection: {error}");
                thread::sleep(Duration::from_millis(100));
            }
        }
    });
}
