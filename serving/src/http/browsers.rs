//! What the pages of other sites may do. A browser sends their requests even to a server that listens on loopback.

use super::{Failure, Reply, auth};
use crate::setup::keys::AppKeys;
use crate::setup::options::ServerArgs;
use anyhow::Result;
use axum::extract::Request;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, ORIGIN};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::IntoResponse;
use axum::{Router, middleware};
use crossrec_base::bad_input;
use crossrec_base::error::quoted;
use std::net::IpAddr;
use std::sync::Arc;
use tower_http::cors::{AllowOrigin, CorsLayer};
use tower_http::csrf::CsrfLayer;

const FROM_ANOTHER_SITE: &str =
    "this server has no key, so it takes no request from another site's page; name that site in --cors";

pub struct Browsers {
    cors: Option<CorsLayer>,
    /// Absent if `--cors *` lets every site in.
    csrf: Option<CsrfLayer>,
    /// The names under which a server on loopback answers without a key, beside `localhost`. Absent if any will do.
    host_names: Option<Vec<String>>,
    has_open_queries: bool,
}

impl Browsers {
    pub fn new(args: &ServerArgs, host: IpAddr) -> Result<Self> {
        let allows_any = args.cors.iter().any(|origin| origin == "*");
        let mut origins = Vec::new();
        let mut host_names = vec![args.host.to_lowercase()];
        let mut csrf = CsrfLayer::new();
        if !allows_any {
            for given in &args.cors {
                let wrong = || bad_input!("--cors {} must be * or look like https://shop.example", quoted(given));
                let url = url::Url::parse(given).map_err(|_| wrong())?;
                let origin = url.origin().ascii_serialization();
                csrf = csrf.add_trusted_origin(&origin).map_err(|_| wrong())?;
                origins.push(HeaderValue::from_str(&origin).map_err(|_| wrong())?);
                host_names.extend(url.host_str().map(str::to_owned));
            }
        }
        let cors = CorsLayer::new()
            .allow_origin(if allows_any { AllowOrigin::any() } else { AllowOrigin::list(origins) })
            .allow_methods([Method::GET, Method::POST, Method::DELETE])
            .allow_headers([AUTHORIZATION, CONTENT_TYPE]);
        Ok(Self {
            cors: (!args.cors.is_empty()).then_some(cors),
            csrf: (!allows_any).then_some(csrf),
            host_names: (host.is_loopback() && !allows_any).then_some(host_names),
            has_open_queries: args.open_queries,
        })
    }

    /// For an app without a key, where nothing else tells another site's request from the owner's.
    pub(super) fn refuse_other_sites(&self, routes: Router) -> Router {
        let Some(csrf) = self.csrf.clone() else { return routes };
        let refusal = |_| Failure::new(StatusCode::FORBIDDEN, FROM_ANOTHER_SITE.into()).into_response();
        routes.layer(csrf.with_rejection_response(refusal))
    }

    /// Adds what holds for a whole port.
    pub(super) fn guard_port(self: &Arc<Self>, mut routes: Router, keys_of_apps: &Arc<[AppKeys]>) -> Router {
        if self.host_names.is_some() {
            let browsers = self.clone();
            let keys = keys_of_apps.clone();
            let check =
                move |request: Request| std::future::ready(browsers.check_host(&request, &keys).map(|()| request));
            routes = routes.layer(middleware::map_request(check));
        }
        match &self.cors {
            Some(cors) => routes.layer(cors.clone()),
            None => routes,
        }
    }

    /// Another site can point its own name at this machine, and its pages may then read our answers as their own.
    fn check_host(&self, request: &Request, keys_of_apps: &[AppKeys]) -> Reply<()> {
        let Some(host) = request.headers().get(HOST).filter(|host| !self.is_own_host(host)) else { return Ok(()) };
        let secret = auth::secret_of(request.uri(), request.headers());
        let has_key = secret.is_some_and(|secret| keys_of_apps.iter().any(|keys| keys.rights_of(&secret).is_some()));
        // Where events need a key, only queries show anything of a user, and a browser sends those with an `Origin`.
        let may_be_query_of_page = request.headers().contains_key(ORIGIN) && !self.has_open_queries;
        let is_harmless = keys_of_apps.iter().all(AppKeys::are_required) && !may_be_query_of_page;
        if has_key || is_harmless {
            return Ok(());
        }
        let name = quoted(&String::from_utf8_lossy(host.as_bytes()));
        let message = format!("the host {name} is not answered without a key; send one, or name that site in --cors");
        Err(Failure::new(StatusCode::FORBIDDEN, message))
    }

    fn is_own_host(&self, header: &HeaderValue) -> bool {
        let Ok(authority) = Authority::try_from(header.as_bytes()) else { return false };
        let name = authority.host().to_lowercase();
        // No site can point a number, or a name below `localhost`, at this machine.
        name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || name == "localhost"
            || name.ends_with(".localhost")
            || self.host_names.iter().flatten().any(|own| *own == name)
    }
}
