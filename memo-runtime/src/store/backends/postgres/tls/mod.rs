//! TLS to Postgres, with libpq's meaning for each parameter.

mod certificate;
mod chain;
pub(super) mod fallback;
mod host;
mod omissions;
mod stand_in;
mod verifier;

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::backends::postgres::tls::verifier::{Checks, Verifier};
use crate::store::backends::postgres::url::Parameters;
use crate::store::errors::bad_url;
use crate::types::error::Error;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// Who vouches for the server.
enum Roots {
    Nobody,
    File(PathBuf),
    System,
}

pub(super) struct Tls {
    pub(super) mode: SslMode,
    /// Whether TLS begins at once, without asking the server for it.
    pub(super) is_direct: bool,
    roots: Roots,
    /// The client's certificate and its key.
    identity: Option<(PathBuf, PathBuf)>,
    /// The minor versions of TLS that libpq may speak. rustls has only 2 and 3.
    pub(super) versions: RangeInclusive<u8>,
    sends_name: bool,
}

/// A file in `~/.postgresql`, where libpq looks for those that it is not given.
fn default_file(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".postgresql").join(name)).filter(|path| path.exists())
}

impl Tls {
    pub(super) fn new(url: &mut Parameters) -> Result<Self, Error> {
        use SslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
        let modes = [
            ("disable", Disable),
            ("allow", Allow),
            ("prefer", Prefer),
            ("require", Require),
            ("verify-ca", VerifyCa),
            ("verify-full", VerifyFull),
            // node-postgres's word for `require`.
            ("no-verify", Require),
        ];
        let mut mode = url.take_one_of("sslmode", &modes)?.unwrap_or(Prefer);
        // It is left only if it is the URL's last word on the mode, and then stands for `prefer`.
        if url.take_given("requiressl") && mode < Prefer {
            mode = Prefer;
        }
        // Prisma's way to ask for a check.
        if url.take_one_of("sslaccept", &[("strict", true), ("accept_invalid_certs", false)])?
            == Some(true)
        {
            mode = VerifyFull;
        }
        let roots = match url.take("sslrootcert") {
            Some(name) if name == "system" && mode == Disable => {
                return Err(bad_url(
                    "or the environment has `sslrootcert=system`, which does not go with `sslmode=disable`",
                ));
            }
            _ if mode == Disable => Roots::Nobody,
            Some(name) if name == "system" => Roots::System,
            // libpq goes on unchecked if the file is missing. That is a mistake more often than a wish.
            Some(path) => Roots::File(path.into()),
            None => match default_file("root.crt") {
                Some(path) => Roots::File(path),
                None if mode >= VerifyCa => Roots::System,
                None => Roots::Nobody,
            },
        };
        if matches!(roots, Roots::File(_)) && default_file("root.crl").is_some() {
            return Err(bad_url(
                "gets an `sslcrl` from ~/.postgresql/root.crl, which this store cannot honour",
            ));
        }
        // Anyone can get some certificate from the system's authorities, so only its name proves anything.
        if matches!(roots, Roots::System) {
            mode = VerifyFull;
        }
        let is_direct = url
            .take_one_of("sslnegotiation", &[("postgres", false), ("direct", true)])?
            == Some(true);
        if is_direct && mode < Require {
            return Err(bad_url(
                "has `sslnegotiation=direct`, which needs an `sslmode` of require or more",
            ));
        }
        let identity = identity(url)?.filter(|_| mode != Disable);
        let sends_name = url.take_one_of("sslsni", &[("0", false), ("1", true)])? != Some(false);
        let tls = Self { mode, is_direct, roots, identity, versions: versions(url)?, sends_name };
        // So that a file which is wrong shows at once.
        tls.connector("", matches!(tls.roots, Roots::File(_)) || tls.identity.is_some())?;
        Ok(tls)
    }

    /// For one connection to the server of this name. It reads the files each time, so
    /// certificates that are rotated are picked up.
    pub(super) fn connector(
        &self,
        host: &str,
        is_used: bool,
    ) -> Result<(MakeRustlsConnect, Arc<Verifier>), Error> {
        let provider = CryptoProvider::get_default()
            .cloned()
            .unwrap_or_else(|| Arc::new(crate::store::backends::tls::tls_provider()));
        let roots = match &self.roots {
            Roots::File(path) if is_used => Some(read_certificates("sslrootcert", path)?),
            Roots::System if is_used => Some(rustls_native_certs::load_native_certs().certs),
            _ => None,
        };
        let host = (self.mode == SslMode::VerifyFull).then(|| host.to_owned());
        let listed = match &self.roots {
            Roots::File(path) if is_used => count_certificates(path),
            _ => 0,
        };
        let trusted = roots.clone().filter(|_| self.identity.is_some()).unwrap_or_default();
        let checks = roots.map(|roots| Checks { roots, listed, host });
        let verifier = Arc::new(Verifier::new(checks, provider.signature_verification_algorithms));
        let allowed = |(minor, version)| self.versions.contains(&minor).then_some(version);
        let versions: Vec<_> = [(2, &TLS12), (3, &TLS13)].into_iter().filter_map(allowed).collect();
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&versions)
            .map_err(|error| bad_url(format_args!("needs TLS, which cannot be set up: {error}")))?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone());
        let mut config = match self.identity.as_ref().filter(|_| is_used) {
            // rustls's usual way would refuse a certificate of version 1.
            Some((certificate, key)) => {
                let mut chain = read_certificates("sslcert", certificate)?;
                chain::complete(&mut chain, &trusted);
                let key = provider.key_provider.load_private_key(read_key(key)?);
                let key = key.map_err(|error| {
                    bad_url(format_args!("has an `sslkey` that cannot be used: {error}"))
                })?;
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
                    CertifiedKey::new(chain, key),
                )))
            }
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols.extend(self.is_direct.then(|| b"postgresql".to_vec()));
        Ok((MakeRustlsConnect::new(config), verifier))
    }
}

fn identity(url: &mut Parameters) -> Result<Option<(PathBuf, PathBuf)>, Error> {
    let (certificate, key) =
        (url.take("sslcert").map(PathBuf::from), url.take("sslkey").map(PathBuf::from));
    // It is used only for a key that is encrypted, and reading such a key names it.
    url.take("sslpassword");
    if url.take_one_of("sslcertmode", &[("disable", false), ("allow", true)])? == Some(false) {
        return Ok(None);
    }
    // As in libpq, a certificate that does not exist is none.
    let certificate = certificate
        .map_or_else(|| default_file("postgresql.crt"), |path| path.exists().then_some(path));
    let Some(certificate) = certificate else { return Ok(None) };
    let key = key.or_else(|| default_file("postgresql.key"));
    Ok(Some((
        certificate,
        key.ok_or_else(|| bad_url("has a client certificate, and no `sslkey`"))?,
    )))
}

fn versions(url: &mut Parameters) -> Result<RangeInclusive<u8>, Error> {
    let minors = [("TLSv1.2", 2), ("TLSv1.3", 3), ("TLSv1.1", 1), ("TLSv1", 0)];
    let lowest = url.take_one_of("ssl_min_protocol_version", &minors)?.unwrap_or(2);
    let highest = url.take_one_of("ssl_max_protocol_version", &minors[..2])?.unwrap_or(3);
    if lowest > highest {
        return Err(bad_url(
            "has an `ssl_min_protocol_version` above its `ssl_max_protocol_version`",
        ));
    }
    Ok(lowest..=highest)
}

fn read_certificates(name: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let certificates =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let certificates = certificates
        .map_err(|error| bad_url(format_args!("has an `{name}` that cannot be read: {error}")))?;
    match certificates.is_empty() {
        true => Err(bad_url(format_args!("has an `{name}` that holds no certificate in PEM"))),
        false => Ok(certificates),
    }
}

/// Also those in forms that only OpenSSL reads, such as `TRUSTED CERTIFICATE`.
fn count_certificates(path: &Path) -> usize {
    let bytes = std::fs::read(path).unwrap_or_default();
    String::from_utf8_lossy(&bytes).matches("CERTIFICATE-----").count() / 2
}

/// In PEM or in DER.
fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    let bytes = std::fs::read(path)
        .map_err(|error| bad_url(format_args!("has an `sslkey` that cannot be read: {error}")))?;
    if String::from_utf8_lossy(&bytes).contains("ENCRYPTED") {
        return Err(bad_url(
            "has an encrypted `sslkey`, and this store cannot honour `sslpassword`; decrypt the key with `openssl pkey`",
        ));
    }
    let key =
        PrivateKeyDer::from_pem_slice(&bytes).ok().or_else(|| PrivateKeyDer::try_from(bytes).ok());
    key.ok_or_else(|| bad_url("has an `sslkey` that holds no private key"))
}
