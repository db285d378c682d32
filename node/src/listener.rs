//! The sockets on which clients arrive.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use far_config::{HostPort, NodeUrl};
use far_verbs::Device;
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};
use tracing::info;

use crate::accept::accept_all;
use crate::state::State;
use crate::{Settings, StartError, connection};

const BACKLOG: i32 = 4096;

pub(crate) struct Listener {
    /// With the port that it got.
    pub url: NodeUrl,
    pub device: Option<Arc<Device>>,
    socket: Arc<Socket>,
}

impl Listener {
    pub(crate) fn bind(url: &NodeUrl, settings: &Settings) -> Result<Self, StartError> {
        let (mut bound, mut device) = (url.clone(), None);
        let socket = match &mut bound {
            NodeUrl::Shm(path) => bind_unix(path).map_err(|error| cannot_listen(url, error))?,
            NodeUrl::Tcp(place) | NodeUrl::Rdma(place, _) => {
                let address = resolve(place).map_err(|error| cannot_listen(url, error))?;
                if !address.ip().to_canonical().is_loopback() && settings.key.is_none() {
                    return Err(StartError::NoKey(url.clone()));
                }
                let (socket, address) =
                    bind_tcp(address).map_err(|error| cannot_listen(url, error))?;
                if let NodeUrl::Rdma(_, options) = url {
                    let failed = |error| StartError::Device(url.clone(), error);
                    let open = Device::open(address.ip(), options).map_err(failed)?;
                    info!("{url} uses {open}");
                    device = Some(open);
                }
                place.port = address.port();
                socket
            }
        };
        Ok(Self { url: bound, device, socket: Arc::new(socket) })
    }

    pub(crate) fn serve(&self, state: Arc<State>) {
        let device = self.device.clone();
        accept_all(self.socket.clone(), move |socket, peer, permit| {
            let peer = peer.as_socket().map(|peer| peer.ip().to_canonical().to_string());
            connection::serve(&state, device.as_ref(), socket, peer, permit);
        });
    }

    /// Removes the socket's file, if it has one.
    pub(crate) fn unlink(&self) {
        if let NodeUrl::Shm(path) = &self.url {
            let _ = fs::remove_file(path);
        }
    }
}

pub(crate) fn cannot_listen(place: &dyn std::fmt::Display, cause: io::Error) -> StartError {
    StartError::Listen { place: place.to_string(), cause }
}

/// Prefers IPv4, which is where a client that is given `localhost` or `127.0.0.1` will look.
pub(crate) fn resolve(place: &HostPort) -> io::Result<SocketAddr> {
    let found = (place.host.as_str(), place.port).to_socket_addrs()?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable.into())
}

pub(crate) fn bind_tcp(address: SocketAddr) -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let address = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, address))
}

fn bind_unix(path: &Path) -> io::Result<Socket> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path).is_err_and(|e| e.kind() == ErrorKind::ConnectionRefused)
    {
        // A node that was killed left it behind.
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // The file takes its mode from the socket, so it is never open to others.
    fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}
