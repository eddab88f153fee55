//! Checks the sidecar's own address, whether it runs yet or not.

use std::{io, net::TcpListener, os::unix::fs::FileTypeExt};

use serde_json::Value;

use super::{Finding, parts::writable_folder};
use crate::{
    cli::remote::{Address, Remote, RemoteError},
    config::{Listen, Settings, Sources},
    proto::ExplainRequest,
    server::tls,
};

pub fn tls(settings: &Settings) -> Finding {
    match tls::acceptor(settings) {
        Ok(Some(_)) => Finding::fine("the certificate and its key match"),
        Ok(None) if settings.listen.is_local() => Finding::skipped("not used"),
        Ok(None) => Finding::warning(
            "other machines can connect, and their tokens would travel in the clear",
            "listen on 127.0.0.1, or set CSTP_QUERY_CACHE_TLS_CERT and CSTP_QUERY_CACHE_TLS_KEY",
        ),
        Err(error) => Finding::fault(error, "give a certificate chain and its key, both in PEM"),
    }
}

/// Checks that a sidecar answers or could start, and returns the connection to it if it runs.
pub async fn check(
    address: &Address,
    sources: &Sources,
    settings: &Settings,
) -> (Finding, Option<Remote>) {
    let asked = async {
        let remote = address.connect(sources, settings).await?;
        Ok((remote.get("/readyz").await?, remote.metrics().await?, remote))
    };
    let other_address = "stop what is there, or set CSTP_QUERY_CACHE_LISTEN to another address";
    let finding = match asked.await {
        Ok((ready, metrics, remote)) => {
            let state = String::from_utf8_lossy(ready.body());
            let running = format!("running at {}: {}", remote.name, state.trim());
            return (check_running(&running, &metrics), Some(remote));
        }
        // What is wrong with the local sidecar has a line of its own.
        Err(RemoteError::Local(_)) if address.is_given() => {
            Finding::skipped("not checked: see the `local` line")
        }
        Err(RemoteError::Variable(_, error)) if matches!(*error, RemoteError::Local(_)) => {
            Finding::skipped("not checked: see the `local` line")
        }
        Err(error @ RemoteError::NoLocal) => {
            Finding::fault(error, "run this while your program runs, with its variables")
        }
        Err(error) if address.is_given() => Finding::fault(error, "check --address"),
        Err(
            error @ (RemoteError::NotListening(_)
            | RemoteError::NoneFound(_)
            | RemoteError::Variable(..)
            | RemoteError::Local(_)),
        ) => match could_listen(&settings.listen) {
            // This is no fault, because `doctor` is also run before the sidecar starts.
            Ok(()) if matches!(error, RemoteError::Variable(..)) => {
                Finding::warning(error, "start the sidecar, or correct that variable")
            }
            Ok(()) => Finding::fine(format!("not running; {} is free for it", settings.listen)),
            Err(error) => Finding::fault(
                format!("cannot listen on {}: {error}", settings.listen),
                "set CSTP_QUERY_CACHE_LISTEN to another address",
            ),
        },
        Err(error) => Finding::fault(error, other_address),
    };
    (finding, None)
}

/// Finds the troubles of a running sidecar, whose settings may differ from this command's.
fn check_running(running: &str, metrics: &Value) -> Finding {
    let (trouble, mend) = match () {
        () if metrics["enabled"] == false => {
            ("its cache is switched off", "restart it with CSTP_QUERY_CACHE=true")
        }
        () if metrics["redis_up"] == false => (
            "Redis is failing, so nothing hits",
            "run doctor with the sidecar's CSTP_QUERY_CACHE_REDIS_URL",
        ),
        () if metrics["persisting"] == false => {
            ("it cannot save to its file", "run doctor with the sidecar's CSTP_QUERY_CACHE_PERSIST")
        }
        () => return Finding::fine(running),
    };
    Finding::warning(format!("{running}, but {trouble}"), mend)
}

pub async fn admin(remote: Option<&Remote>, settings: &Settings) -> Finding {
    let mend = "give the sidecar and its operators the same CSTP_QUERY_CACHE_ADMIN_TOKEN";
    let Some(remote) = remote else {
        return match settings.admin_token.is_some() || settings.listen.is_local() {
            true => Finding::skipped("not checked: the sidecar is not running"),
            false => Finding::warning("with no token, the admin calls will be refused", mend),
        };
    };
    let request = ExplainRequest { method: "cstp.getCalibration".to_owned(), ..Default::default() };
    match remote.admin(request, async |cache, request| cache.explain(request).await).await {
        Ok(_) => Finding::fine("the admin calls answer"),
        // The sidecar has no admin token either, so it refuses these calls off loopback. That may
        // be on purpose.
        Err(RemoteError::Refused(why)) if settings.admin_token.is_none() => {
            Finding::warning(why, mend)
        }
        Err(error) => Finding::fault(error, mend),
    }
}

fn could_listen(listen: &Listen) -> io::Result<()> {
    match listen {
        Listen::Tcp(address) => TcpListener::bind(address).map(drop),
        Listen::Unix(path) => match path.symlink_metadata() {
            Ok(file) if !file.file_type().is_socket() => Err(io::Error::other("it is no socket")),
            _ => writable_folder(path),
        },
    }
}
