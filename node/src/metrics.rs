//! The node's status in Prometheus's format, over HTTP.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use far_config::HostPort;
use far_remote::wire::Status;
use far_store::connection::{Connection, Limit};
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use socket2::Socket;

use crate::accept::accept_all;
use crate::state::State;
use crate::{StartError, listener};

const SCRAPE_TIME: Duration = Duration::from_secs(5);

pub(crate) fn bind(place: &HostPort) -> Result<(Socket, SocketAddr), StartError> {
    let bound = listener::resolve(place).and_then(listener::bind_tcp);
    bound.map_err(|error| listener::cannot_listen(place, error))
}

pub(crate) fn serve((socket, address): (Socket, SocketAddr), state: Arc<State>) -> SocketAddr {
    accept_all(Arc::new(socket), move |socket, _, _permit| {
        if let Err(error) = respond(socket, &state) {
            tracing::debug!("a scrape failed: {error}");
        }
    });
    address
}

fn respond(socket: Socket, state: &State) -> io::Result<()> {
    let connection = Connection::new(socket, Limit::Until(Instant::now() + SCRAPE_TIME))?;
    let (mut bytes, mut filled) = ([0; 8192], 0);
    let found = loop {
        filled += connection.read(&mut bytes[filled..])?;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..filled]).map_err(io::Error::other)?.is_complete() {
            let path = request.path.and_then(|path| path.split('?').next());
            break request.method == Some("GET") && matches!(path, Some("/metrics" | "/"));
        }
    };
    let (code, body) = match found {
        true => ("200 OK", render(&state.status()).map_err(io::Error::other)?),
        false => ("404 Not Found", "GET /metrics\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {code}\r\nContent-Type: {}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        prometheus::TEXT_FORMAT,
        body.len()
    );
    connection.write_all(&mut [head.as_bytes(), body.as_bytes()].map(IoSlice::new))
}

fn render(status: &Status) -> prometheus::Result<String> {
    const NONE: &[&str] = &[];
    let registry = Registry::new_custom(Some("far_node".into()), None)?;
    let gauge = |name: &str, help: &str, labels| {
        let family = GaugeVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(family.clone())).map(|()| family)
    };
    let counter = |name: &str, help: &str, labels| {
        let family = CounterVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(family.clone())).map(|()| family)
    };
    for (name, help, value) in [
        ("capacity_pages", "Pages of 4 KiB that the node lends", status.capacity_pages),
        ("pages_used", "Pages that are not free", status.pages_used),
        ("clients", "Processes that have tables on the node", status.clients.len() as u64),
    ] {
        gauge(name, help, NONE)?.with_label_values(NONE).set(value as f64);
    }
    for (name, help, value) in [
        ("refusals_total", "Requests that were turned down", status.refusals as f64),
        ("cpu_seconds_total", "CPU time of the node's process", status.cpu_seconds),
    ] {
        counter(name, help, NONE)?.with_label_values(NONE).inc_by(value);
    }
    let requests =
        counter("requests_total", "Requests that the node's threads handled", &["kind"])?;
    for (kind, &count) in &status.requests {
        requests.with_label_values(&[kind]).inc_by(count as f64);
    }
    let held = gauge(
        "client_pages_used",
        "Pages in a client's tables",
        &["id", "program", "pid", "peer"],
    )?;
    for client in &status.clients {
        let labels =
            [&client.id.to_string(), &client.program, &client.pid.to_string(), &client.peer];
        held.with_label_values(&labels).set(client.pages_used as f64);
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
