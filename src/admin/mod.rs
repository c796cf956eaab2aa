//! HTTP for Prometheus and for probes. It runs on the tokio thread and reads only `Metrics`, so
//! it answers whatever the executor is doing.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use crate::config::Settings;
use crate::metrics::Metrics;

/// A connection carries one request, and has this long to send it and take the answer.
const DEADLINE: Duration = Duration::from_secs(5);
const LARGEST_HEAD: usize = 16 << 10;
/// The pause after a failed accept. Out of descriptors, the listener would stay ready and spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Serves until the runtime is dropped.
pub async fn serve(listener: std::net::TcpListener, metrics: Arc<Metrics>, settings: Settings) {
    let listener = listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener));
    let listener = match listener {
        Ok(listener) => listener,
        Err(error) => return tracing::error!("cannot serve on admin-addr: {error}"),
    };
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot accept a connection on admin-addr: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        open.retain(|connection| !connection.is_finished());
        // The oldest goes, not the newest: idle connections must not fail a liveness probe.
        if open.len() >= settings.admin_max_connections
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            if oldest.await.is_err() {
                metrics.admin_refusals.inc();
            }
        }
        open.push_back(tokio::spawn(converse(stream, Arc::clone(&metrics))));
    }
}

async fn converse(stream: TcpStream, metrics: Arc<Metrics>) {
    let service = service_fn(|request| {
        let response = respond(request.method(), request.uri().path(), &metrics, Instant::now());
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(LARGEST_HEAD)
        .serve_connection(TokioIo::new(stream), service);
    let refused = match tokio::time::timeout(DEADLINE, connection).await {
        Ok(outcome) => outcome.is_err_and(|error| error.is_parse()),
        Err(_) => true,
    };
    if refused {
        metrics.admin_refusals.inc();
    }
}

fn respond(method: &Method, path: &str, metrics: &Metrics, now: Instant) -> Response<Full<Bytes>> {
    let plain = |status, text: &'static str| response(status, PLAIN_TEXT, text.into());
    let unavailable = |reason| plain(StatusCode::SERVICE_UNAVAILABLE, reason);
    if method != Method::GET && method != Method::HEAD {
        let mut refusal = plain(StatusCode::METHOD_NOT_ALLOWED, "use GET\n");
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return refusal;
    }
    let health = &metrics.health;
    match path {
        "/metrics" => response(StatusCode::OK, PROMETHEUS_TEXT, metrics.render().into()),
        "/healthz" | "/readyz" if health.is_stuck(now) => unavailable("the executor is stuck\n"),
        "/readyz" if !health.is_ready() => unavailable("starting or shutting down\n"),
        "/healthz" | "/readyz" => plain(StatusCode::OK, "ok\n"),
        _ => plain(StatusCode::NOT_FOUND, "sidekey serves /metrics, /healthz and /readyz\n"),
    }
}

fn response(status: StatusCode, content_type: &'static str, body: Bytes) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probes_follow_the_executor() {
        let metrics = Metrics::default();
        let statuses = |now| {
            ["/healthz", "/readyz", "/metrics"]
                .map(|path| respond(&Method::GET, path, &metrics, now).status().as_u16())
        };
        let start = Instant::now();
        let later = start + Duration::from_secs(60);
        assert_eq!(statuses(start), [200, 503, 200]);
        metrics.health.set_ready(true);
        assert_eq!(statuses(start), [200, 200, 200]);
        assert_eq!(statuses(later), [503, 503, 200]);
        metrics.health.beat(later);
        assert_eq!(statuses(later), [200, 200, 200]);
    }
}
