//! A client's control connection, whose end is the client's death.
//!
//! The heartbeat is TCP's keepalive. The client's kernel answers it, so a process that is merely
//! stopped keeps its memory for as long as it likes, and one whose machine has gone does not.

use std::io::ErrorKind::{HostUnreachable, NetworkUnreachable, TimedOut};
use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use far_remote::wire::Control;
use far_store::Slot;
use far_store::connection::Connection;
use socket2::TcpKeepalive;
use tracing::info;

use crate::client::{Attachment, Client};
use crate::state::State;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// A dying process's descriptors can close a moment before its last thread leaves the pool alone.
const EXIT_LAG: Duration = Duration::from_millis(50);

/// Serves the connection, and then reclaims the client unless it comes back in time.
pub(crate) fn serve(
    state: &State,
    attachment: Attachment,
    connection: &Connection,
    shares_pool: bool,
    welcomed: io::Result<()>,
) {
    let (client, grace) = (attachment.client.clone(), state.settings.grace);
    let watched =
        welcomed.and_then(|()| if shares_pool { Ok(()) } else { watch(connection, grace) });
    let end = watched.and_then(|()| answer_requests(state, &client, connection));
    let _ = connection.socket().shutdown(Shutdown::Both);
    let grace = match end.as_ref().map_err(io::Error::kind) {
        Err(_) if shares_pool => Duration::ZERO,
        // If it has not said goodbye, it has been silent for the grace period already.
        Ok(()) | Err(TimedOut | HostUnreachable | NetworkUnreachable) => Duration::ZERO,
        Err(_) => grace,
    };
    let end = end.map_or_else(|error| error.to_string(), |()| "it said goodbye".into());
    if attachment.close_unless_resumed(grace) {
        if shares_pool {
            std::thread::sleep(EXIT_LAG);
        }
        let last = client.status(&state.manager);
        state.reclaim(&client);
        info!(id = last.id, program = ?last.program, pid = last.pid, pages = last.pages_used, "a client left: {end}");
    }
}

fn watch(connection: &Connection, grace: Duration) -> io::Result<()> {
    let heartbeat = TcpKeepalive::new().with_time(HEARTBEAT).with_interval(HEARTBEAT);
    connection.socket().set_tcp_keepalive(&heartbeat)?;
    connection.socket().set_tcp_user_timeout(Some(grace))
}

fn answer_requests(state: &State, client: &Client, connection: &Connection) -> io::Result<()> {
    loop {
        match connection.receive(Control::MAX_BYTES)? {
            Control::Release(slots) => {
                for slot in slots {
                    let _no_chain_runs = client.lock_slot(slot.into());
                    state.manager.release_frozen(client.id(), [Slot(slot)].into_iter());
                }
            }
            Control::Pid(pid) => client.identity.lock().pid = pid,
            Control::Leave => return Ok(()),
            Control::Exited(child) => {
                state.find(child).iter().for_each(|child| child.mark_exited())
            }
            Control::Ping => {}
        }
        state.counters.control.fetch_add(1, Relaxed);
        connection.write_all(&mut [IoSlice::new(&[0])])?;
    }
}
