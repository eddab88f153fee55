//! Gets the model's files from the Hugging Face hub or a mirror, as the hub's own clients do.
//!
//! 1. A file is looked for in the download cache that all of the hub's clients share.
//! 2. If it is not there, it is downloaded from `/resolve/`, the one route that every mirror serves.
//!    The revision is a commit and not a branch, so a later upload cannot change what is installed.
//! 3. Wherever it came from, it must have the SHA-256 that is pinned here.
//! 4. A download is then put in the shared cache, so that the next install needs no network.

use std::ffi::OsString;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use http::{HeaderValue, StatusCode, Uri, header};
use indicatif::{ProgressBar, ProgressStyle};
use ureq::tls::{RootCerts, TlsConfig};

use super::{InstallError, check_sha256};

const DEFAULT_ENDPOINT: &str = "https://huggingface.co";
const REPOSITORY: &str = "Xenova/all-MiniLM-L6-v2";
const REVISION: &str = "751bff37182d3f1213fa05d7196b954e230abad9";

pub const MODEL: PinnedFile = PinnedFile {
    path: "onnx/model_quantized.onnx",
    sha256: "afdb6f1a0e45b715d0bb9b11772f032c399babd23bfc31fed1c170afc848bdb1",
};
pub const TOKENIZER: PinnedFile = PinnedFile {
    path: "tokenizer.json",
    sha256: "da0e79933b9ed51798a3ae27893d3c5fa4a201126cef75586296df9b4d2c62a0",
};

/// Far more than either file holds. It keeps a faulty mirror from filling the memory.
const MAX_FILE_BYTES: usize = 128 << 20;
const MAX_REDIRECTS: usize = 10;
const MAX_RETRIES: u32 = 3;
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(500);
const DEFAULT_STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// A file of the model's repository, and the checksum that it must have.
#[derive(Clone, Copy)]
pub struct PinnedFile {
    pub path: &'static str,
    pub sha256: &'static str,
}

/// How to reach the hub. It has no `Debug`, so that the token cannot be logged.
#[derive(Clone)]
pub struct Hub {
    endpoint: String,
    token: Option<String>,
    /// The download cache, or `None` if the user has no home folder.
    cache: Option<PathBuf>,
    offline: bool,
    /// How long a download may go without receiving a byte.
    stall_timeout: Duration,
}

/// Why one try at a download failed. No message holds the token or the endpoint's password.
#[derive(Debug, thiserror::Error)]
pub enum DownloadError {
    #[error("HF_HUB_OFFLINE is set, and the hub's cache has no intact copy")]
    Offline,
    #[error("HF_ENDPOINT must be a URL such as {DEFAULT_ENDPOINT}")]
    Endpoint,
    #[error("the token in HF_TOKEN or its file has characters that no token has")]
    Token,
    #[error("it answered {0}; check HF_TOKEN and HF_ENDPOINT")]
    Refused(StatusCode),
    #[error("it answered {0}")]
    Unavailable(StatusCode),
    #[error("its redirects do not lead to the file")]
    Redirects,
    #[error("it sent more than {MAX_FILE_BYTES} bytes")]
    TooLarge,
    #[error("nothing arrived for {0:?}; HF_HUB_DOWNLOAD_TIMEOUT sets this limit")]
    Stalled(Duration),
    #[error(transparent)]
    Network(#[from] ureq::Error),
}

impl Hub {
    /// Reads the variables that the hub's own clients read. An empty one counts as unset.
    pub fn from_variables(variable: impl Fn(&str) -> Option<OsString>) -> Self {
        let text = |name: &str| {
            let value = variable(name)?.to_string_lossy().trim().to_owned();
            (!value.is_empty()).then_some(value)
        };
        let is_on = |name: &str| {
            text(name).is_some_and(|value| {
                ["1", "on", "yes", "true"].iter().any(|on| value.eq_ignore_ascii_case(on))
            })
        };
        let user_home = variable("HOME").map(PathBuf::from).or_else(dirs::home_dir);
        // A `.env` file or a service's unit leaves a leading `~` for the program to expand.
        let path = |name: &str| {
            let path = PathBuf::from(variable(name).filter(|value| !value.is_empty())?);
            match (path.strip_prefix("~"), &user_home) {
                (Ok(rest), Some(home)) => Some(home.join(rest)),
                _ => Some(path),
            }
        };
        let home = path("HF_HOME").or_else(|| {
            let caches =
                path("XDG_CACHE_HOME").or_else(|| Some(user_home.as_ref()?.join(".cache")));
            Some(caches?.join("huggingface"))
        });
        let saved_token = || {
            let file = path("HF_TOKEN_PATH").or_else(|| Some(home.as_ref()?.join("token")))?;
            Some(fs::read_to_string(file).ok()?.trim().to_owned()).filter(|token| !token.is_empty())
        };
        let token = match is_on("HF_HUB_DISABLE_IMPLICIT_TOKEN") {
            true => None,
            false => {
                text("HF_TOKEN").or_else(|| text("HUGGING_FACE_HUB_TOKEN")).or_else(saved_token)
            }
        };
        let seconds = text("HF_HUB_DOWNLOAD_TIMEOUT").and_then(|value| value.parse::<u32>().ok());
        Self {
            endpoint: text("HF_ENDPOINT").unwrap_or_else(|| DEFAULT_ENDPOINT.to_owned()),
            token,
            cache: (path("HF_HUB_CACHE").or_else(|| path("HUGGINGFACE_HUB_CACHE")))
                .or_else(|| Some(home?.join("hub"))),
            offline: is_on("HF_HUB_OFFLINE") || is_on("TRANSFORMERS_OFFLINE"),
            stall_timeout: (seconds.filter(|&seconds| seconds > 0))
                .map_or(DEFAULT_STALL_TIMEOUT, |seconds| Duration::from_secs(seconds.into())),
        }
    }

    /// The file's checked content, from the cache or else from the hub.
    pub fn get(&self, file: PinnedFile) -> Result<Vec<u8>, InstallError> {
        let folder = format!("models--{}/snapshots/{REVISION}", REPOSITORY.replace('/', "--"));
        let cached = self.cache.as_ref().map(|cache| cache.join(folder).join(file.path));
        if let Some(path) = &cached
            && let Ok(content) = fs::read(path)
            && check_sha256(file.path, &content, file.sha256).is_ok()
        {
            eprintln!("Copying {}", path.display());
            return Ok(content);
        }
        let content =
            self.download(file).map_err(|cause| InstallError::Hub { file: file.path, cause })?;
        check_sha256(file.path, &content, file.sha256)?;
        if let Some(path) = &cached {
            // A cache that cannot be written only costs the next install a download.
            let _ = write_atomically(path, &content);
        }
        Ok(content)
    }

    /// Downloads a file, and tries again after a failure that may pass.
    fn download(&self, file: PinnedFile) -> Result<Vec<u8>, DownloadError> {
        if self.offline {
            return Err(DownloadError::Offline);
        }
        let endpoint = self.endpoint.trim_end_matches('/');
        let url = web_url(&format!("{endpoint}/{REPOSITORY}/resolve/{REVISION}/{}", file.path))
            .ok_or(DownloadError::Endpoint)?;
        let host = url.host().unwrap_or_default();
        eprintln!("Downloading {} of {REPOSITORY} from {host}", file.path);
        for retry in 0..MAX_RETRIES {
            match self.receive(&url) {
                Err(error) if error.may_pass() => eprintln!("Trying again: {error}"),
                result => return result,
            }
            thread::sleep(FIRST_RETRY_PAUSE * 2_u32.pow(retry));
        }
        self.receive(&url)
    }

    /// Makes one try. `ureq` can only limit the time of a whole body, which would cut off a slow
    /// line. So another thread reads, and this one limits the wait for each chunk.
    fn receive(&self, url: &Uri) -> Result<Vec<u8>, DownloadError> {
        let (sender, chunks) = mpsc::sync_channel(16);
        let (hub, url) = (self.clone(), url.clone());
        thread::spawn(move || {
            let read_all = || -> Result<(), DownloadError> {
                let (mut body, mut buffer) = (hub.open(&url)?, vec![0; 64 << 10]);
                loop {
                    let length = body.read(&mut buffer).map_err(ureq::Error::from)?;
                    if length == 0 || sender.send(Ok(buffer[..length].to_vec())).is_err() {
                        return Ok(());
                    }
                }
            };
            if let Err(error) = read_all() {
                let _ = sender.send(Err(error));
            }
        });
        let style = ProgressStyle::with_template("  {bytes}").expect("the template is valid");
        let (progress, mut content) = (ProgressBar::no_length().with_style(style), Vec::new());
        while content.len() <= MAX_FILE_BYTES {
            match chunks.recv_timeout(self.stall_timeout) {
                Ok(chunk) => content.extend(chunk?),
                Err(mpsc::RecvTimeoutError::Disconnected) => return Ok(content),
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    return Err(DownloadError::Stalled(self.stall_timeout));
                }
            }
            progress.set_position(content.len() as u64);
        }
        Err(DownloadError::TooLarge)
    }

    /// Follows redirects to the file's body. The hub sends large files on to a storage service,
    /// which must not see the token, so it goes only to the endpoint's own scheme, host and port.
    fn open(&self, first: &Uri) -> Result<impl Read + use<>, DownloadError> {
        let bearer =
            self.token.as_ref().map(|token| HeaderValue::try_from(format!("Bearer {token}")));
        let bearer = bearer.transpose().map_err(|_| DownloadError::Token)?;
        let (agent, mut url) = (agent(), first.clone());
        for _ in 0..=MAX_REDIRECTS {
            let mut request = agent.get(&url);
            if let Some(bearer) = &bearer
                && (url.scheme(), url.authority()) == (first.scheme(), first.authority())
            {
                request = request.header(header::AUTHORIZATION, bearer);
            }
            let response = request.call()?;
            match response.status() {
                StatusCode::OK => return Ok(response.into_body().into_reader()),
                status if status.is_redirection() => {
                    let location = response.headers().get(header::LOCATION);
                    let next = location.and_then(|to| redirect_target(&url, to.to_str().ok()?));
                    url = next.ok_or(DownloadError::Redirects)?;
                }
                status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                    return Err(DownloadError::Unavailable(status));
                }
                status => return Err(DownloadError::Refused(status)),
            }
        }
        Err(DownloadError::Redirects)
    }
}

impl DownloadError {
    /// Whether another try may succeed.
    fn may_pass(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Stalled(_) | Self::Network(ureq::Error::Io(_)))
    }
}

/// A client that trusts the system's certificates and obeys the usual proxy variables.
fn agent() -> ureq::Agent {
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::PlatformVerifier)
        .unversioned_rustls_crypto_provider(Arc::new(crate::upstream::crypto()))
        .build();
    let config = ureq::Agent::config_builder().tls_config(tls);
    config.max_redirects(0).http_status_as_error(false).build().into()
}

fn web_url(text: &str) -> Option<Uri> {
    text.parse().ok().filter(|url: &Uri| matches!(url.scheme_str(), Some("http" | "https")))
}

/// Where a `Location` header leads. The hub's own redirects are relative.
fn redirect_target(from: &Uri, location: &str) -> Option<Uri> {
    let (scheme, authority) = (from.scheme_str()?, from.authority()?);
    let folder = from.path().rsplit_once('/')?.0;
    web_url(location).or_else(|| {
        web_url(&match location.as_bytes() {
            [b'/', b'/', ..] => format!("{scheme}:{location}"),
            [b'/', ..] => format!("{scheme}://{authority}{location}"),
            _ => format!("{scheme}://{authority}{folder}/{location}"),
        })
    })
}

/// Renames a finished file into place, so that another client never reads half of it.
fn write_atomically(path: &Path, content: &[u8]) -> std::io::Result<()> {
    fs::create_dir_all(path.with_file_name(""))?;
    let partial = path.with_extension(format!("{:x}.incomplete", fastrand::u64(..)));
    let written = fs::write(&partial, content).and_then(|()| fs::rename(&partial, path));
    written.inspect_err(|_| drop(fs::remove_file(&partial)))
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use super::*;

    const ABC: PinnedFile = PinnedFile {
        path: "onnx/abc",
        sha256: "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
    };

    fn hub(variables: &[(&str, &str)]) -> Hub {
        Hub::from_variables(|name| Some(variables.iter().find(|pair| pair.0 == name)?.1.into()))
    }

    #[test]
    fn a_download_mends_the_shared_cache_which_then_serves_offline() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            BufReader::new(&stream).lines().map(Result::unwrap).find(String::is_empty);
            stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\nabc").unwrap();
        });
        let home = tempfile::tempdir().unwrap();
        let snapshot = format!("hub/models--Xenova--all-MiniLM-L6-v2/snapshots/{REVISION}");
        let cached = home.path().join(snapshot).join(ABC.path);
        write_atomically(&cached, b"damaged").unwrap();

        let online = [("HF_HOME", home.path().to_str().unwrap()), ("HF_ENDPOINT", &endpoint)];
        let offline = hub(&[online[0], online[1], ("HF_HUB_OFFLINE", "1")]);
        let refused = offline.get(ABC);
        assert!(matches!(refused, Err(InstallError::Hub { cause: DownloadError::Offline, .. })));
        assert_eq!(hub(&online).get(ABC).unwrap(), b"abc");
        assert_eq!(fs::read(cached).unwrap(), b"abc");
        assert_eq!(offline.get(ABC).unwrap(), b"abc");
    }

    #[test]
    fn the_cache_is_where_the_hubs_own_clients_keep_it() {
        let mut variables = vec![("HF_TOKEN", "unused")];
        for (name, value, expected) in [
            ("HOME", "/ada", "/ada/.cache/huggingface/hub"),
            ("XDG_CACHE_HOME", "/caches", "/caches/huggingface/hub"),
            ("HF_HOME", "~/hf", "/ada/hf/hub"),
            ("HF_HUB_CACHE", "/models", "/models"),
        ] {
            variables.push((name, value));
            assert_eq!(hub(&variables).cache.unwrap(), Path::new(expected));
        }
    }
}
