//! The HTTP server. It shares the thread that routes, so all that a client can cost is bounded.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Source;

/// One more ends the oldest, so stalled clients cannot lock Prometheus out.
const CONNECTIONS: usize = 32;
const CONNECTION_LIFE: Duration = Duration::from_secs(30);
/// The least that hyper takes.
const REQUEST_BYTES: usize = 8192;
const ACCEPT_GAP: Duration = Duration::from_millis(5);
/// After making a page, the server rests this many times as long as that took.
const REST: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(1);
const BIND_GAP: Duration = Duration::from_secs(2);
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

type Reply = (StatusCode, Bytes);

/// Listens at once if it can. Otherwise `status` says so, and it keeps trying.
pub fn start(source: impl Source, address: SocketAddr) {
    let mut listener = try_listen(&source, address);
    spawn_local(async move {
        loop {
            match listener {
                Some(listener) => match serve(listener, source).await {},
                None => sleep(BIND_GAP).await,
            }
            listener = try_listen(&source, address);
        }
    });
}

fn try_listen(source: &impl Source, address: SocketAddr) -> Option<TcpListener> {
    let listener = listen(address).with_context(|| {
        format!("no metrics are served on {address}; free it, or change metrics_listen")
    });
    source.note(&listener);
    listener.ok()
}

fn listen(address: SocketAddr) -> Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    Ok(TcpListener::from_std(listener)?)
}

async fn serve(listener: TcpListener, source: impl Source) -> Infallible {
    let site =
        Rc::new(Site { source, rested: Cell::new(Instant::now()), last: RefCell::default() });
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        if let Ok((stream, _)) = listener.accept().await {
            open.retain(|connection| !connection.is_finished());
            open.push_back(spawn_local(site.clone().attend(stream)));
            let surplus = open.len().saturating_sub(CONNECTIONS);
            open.drain(..surplus).for_each(|oldest| oldest.abort());
        }
        sleep(ACCEPT_GAP).await;
    }
}

struct Site<S> {
    source: S,
    /// When the next page may be made.
    rested: Cell<Instant>,
    /// The last page, and when it was begun.
    last: RefCell<Option<(Instant, Reply)>>,
}

impl<S: Source> Site<S> {
    /// Answers one request. What is wrong with a client is its own affair, and is not logged.
    async fn attend(self: Rc<Self>, stream: TcpStream) {
        let service = service_fn(|request| self.answer(request));
        let mut http = http1::Builder::new();
        http.keep_alive(false).half_close(true).max_buf_size(REQUEST_BYTES);
        timeout(CONNECTION_LIFE, http.serve_connection(TokioIo::new(stream), service)).await.ok();
    }

    async fn answer(
        &self,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (status, body) = match (request.method(), request.uri().path()) {
            (&Method::GET | &Method::HEAD, "/metrics") => self.page().await,
            (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, "Use GET.\n".into()),
            _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into()),
        };
        let mut response = Response::new(Full::new(body));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(TEXT));
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        Ok(response)
    }

    /// A page that is newer than the request. Those who wait together share one.
    async fn page(&self) -> Reply {
        let asked = Instant::now();
        sleep_until(self.rested.get()).await;
        if let Some((_, reply)) = self.last.borrow().as_ref().filter(|(made, _)| *made > asked) {
            return reply.clone();
        }
        let begun = Instant::now();
        let reply: Reply = match super::scrape(&self.source) {
            Ok(text) => (StatusCode::OK, text.into()),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n").into()),
        };
        self.rested.set(Instant::now() + LONGEST_REST.min(begun.elapsed() * REST));
        self.last.replace(Some((begun, reply.clone())));
        reply
    }
}
