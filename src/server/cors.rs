//! Adds to cache hits the CORS headers that the backend would have sent.
//!
//! Only the backend decides which web pages may read its answers. So a page's first call is always
//! forwarded, and the CORS headers of that reply are remembered and added to its later hits.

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
/// The backend's headers are remembered for the longest TTL, but at least for this long, which is
/// how long browsers remember a preflight by default.
const MIN_LIFE: Duration = Duration::from_secs(5);
/// The headers that are remembered.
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

/// The CORS headers of the backend's last reply to one page. There may be none, if the page is not
/// allowed.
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

    /// Handles a request that has an `Origin` header by passing it to `door`. It forces a refresh
    /// if the backend's headers for that page are unknown or too old.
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
            // The reply is a hit, or the sidecar's own error or metrics. Add the remembered
            // headers. For the last two, expired ones or those of the preflight are good enough.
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
        // Copy each value, because a clone would keep its connection's whole read buffer alive.
        let copied = repeated.filter_map(|(name, value)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
        });
        Self { headers: copied.collect(), expires }
    }
}

/// Returns two keys for a page: one without its credentials, which a preflight does not carry, and
/// one with them.
fn keys<B>(request: &Request<B>) -> (Key, Key) {
    let value = |name| request.headers().get(name).map_or(&[][..], HeaderValue::as_bytes);
    let (path, origin) = (request.uri().path().as_bytes(), value(header::ORIGIN));
    // Whether there is a cookie matters, because some servers allow the origin `*` only for
    // requests without one.
    let has_cookie = [u8::from(request.headers().contains_key(header::COOKIE))];
    (Key::of(&[path, origin]), Key::of(&[path, origin, value(header::AUTHORIZATION), &has_cookie]))
}
