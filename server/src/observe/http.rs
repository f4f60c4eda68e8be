//! The monitoring port: `/metrics` and `/healthz`, over plain HTTP.

use std::{convert::Infallible, sync::Arc, time::Duration};

use hyper::{Response, StatusCode, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, task::JoinSet};

use super::metrics;
use crate::{listener::next_connection, service::Service};

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) async fn serve_for_ever(listener: TcpListener, service: Arc<Service>) {
    let mut connections = JoinSet::new();
    loop {
        let (socket, _) = next_connection(&listener).await;
        while connections.try_join_next().is_some() {}
        if connections.len() < MAX_CONNECTIONS {
            let service = service.clone();
            let pages = service_fn(move |request: hyper::Request<_>| page(service.clone(), request.uri().clone()));
            let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), pages);
            connections.spawn(tokio::time::timeout(CONNECTION_TIME, connection));
        }
    }
}

async fn page(service: Arc<Service>, uri: hyper::Uri) -> Result<Response<String>, Infallible> {
    let (status, kind, body) = match uri.path() {
        "/metrics" => (StatusCode::OK, OPEN_METRICS, metrics::render(&service).await),
        "/healthz" if service.stopping.is_cancelled() => {
            (StatusCode::SERVICE_UNAVAILABLE, "text/plain", "stopping\n".into())
        }
        "/healthz" => (StatusCode::OK, "text/plain", "serving\n".into()),
        _ => (StatusCode::NOT_FOUND, "text/plain", "there are only /metrics and /healthz\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(kind));
    Ok(response)
}
