//! Gives a web page the CORS headers that the backend would have given it.
//!
//! The backend alone decides which pages may read its answers. So a page gets a hit only after a
//! call of its own has shown what the backend says to it.

use std::{num::NonZeroUsize, time::Duration};

use axum::response::Response;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, header};
use lru::LruCache;
use parking_lot::Mutex;

use crate::{
    cache::{Clock, Key, Time},
    sidecar::Sidecar,
    upstream::FromServer,
};

const MAX_PAGES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// What a browser gives a preflight that names no age.
const MIN_LIFE: Duration = Duration::from_secs(5);
const REPEATED: [HeaderName; 4] = [
    header::ACCESS_CONTROL_ALLOW_ORIGIN,
    header::ACCESS_CONTROL_ALLOW_CREDENTIALS,
    header::ACCESS_CONTROL_EXPOSE_HEADERS,
    header::VARY,
];

pub struct Cors {
    grants: Mutex<LruCache<Key, Grant>>,
    life: Duration,
    clock: Clock,
}

/// What the backend last said to one page, which may be nothing.
#[derive(Clone)]
struct Grant {
    headers: HeaderMap,
    expires: Time,
}

impl Cors {
    pub fn new(sidecar: &Sidecar) -> Self {
        let life = sidecar.settings.longest_ttl().max(MIN_LIFE);
        Self { grants: Mutex::new(LruCache::sparse(MAX_PAGES)), life, clock: sidecar.clock.clone() }
    }

    /// Takes a request that has an `Origin` through a door.
    pub async fn around<B, F: Future<Output = Response>>(
        &self,
        mut request: Request<B>,
        door: impl FnOnce(Request<B>) -> F,
    ) -> Response {
        let (anonymous, caller) = keys(&request);
        let (asked, method) = (self.clock.now(), request.method().clone());
        let known = self.grants.lock().get(&caller).cloned();
        if method == Method::POST && known.as_ref().is_none_or(|grant| grant.expires <= asked) {
            let refresh = HeaderValue::from_static("no-cache");
            request.headers_mut().append(header::CACHE_CONTROL, refresh);
        }

        let mut response = door(request).await;
        let mut grants = self.grants.lock();
        if response.extensions().get::<FromServer>().is_none() {
            // For the sidecar's own errors and metrics, an old grant or the preflight's will do.
            let grant = known.or_else(|| grants.get(&anonymous).cloned());
            response.headers_mut().extend(grant.map(|grant| grant.headers).unwrap_or_default());
        } else if response.status().is_success() && method == Method::POST {
            grants.put(caller, Grant::of(&response, asked + self.life));
        } else if response.status().is_success() && method == Method::OPTIONS {
            grants.put(anonymous, Grant::of(&response, asked));
        } else if response.status() == StatusCode::FORBIDDEN {
            grants.pop(&caller);
        }
        response
    }
}

impl Grant {
    fn of(response: &Response, expires: Time) -> Self {
        let repeated = response.headers().iter().filter(|(name, _)| REPEATED.contains(name));
        // Copied, as a slice would keep a connection's whole read buffer alive.
        let copied = repeated.filter_map(|(name, value)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
        });
        Self { headers: copied.collect(), expires }
    }
}

/// Names the page alone, as a preflight does, and the page with its credentials.
fn keys<B>(request: &Request<B>) -> (Key, Key) {
    let value = |name| request.headers().get(name).map_or(&[][..], HeaderValue::as_bytes);
    let (path, origin) = (request.uri().path().as_bytes(), value(header::ORIGIN));
    // Some servers answer `*` until there is a cookie.
    let has_cookie = [u8::from(request.headers().contains_key(header::COOKIE))];
    (Key::of(&[path, origin]), Key::of(&[path, origin, value(header::AUTHORIZATION), &has_cookie]))
}
