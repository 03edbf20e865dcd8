//! The syntax of a Postgres URL, which is libpq's.
//!
//! An error never quotes the URL, or a parameter that is not known: where a password has a stray
//! character, any part may be a piece of it.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::percent_decode_str;

use crate::store::errors::bad_url;
use crate::types::error::Error;

/// All that a URL says, by the names of libpq's parameters. A password need not be text.
#[derive(Default)]
pub(super) struct Parameters(BTreeMap<String, Vec<u8>>);

impl Parameters {
    /// Removes a parameter. As in libpq, an empty one counts as none.
    pub(super) fn take_bytes(&mut self, name: &str) -> Option<Vec<u8>> {
        self.0.remove(name).filter(|value| !value.is_empty())
    }

    pub(super) fn take(&mut self, name: &str) -> Option<String> {
        self.take_bytes(name).map(|value| String::from_utf8_lossy(&value).into_owned())
    }

    /// Removes a parameter, and tells whether it was there, though perhaps empty.
    pub(super) fn take_given(&mut self, name: &str) -> bool {
        self.0.remove(name).is_some()
    }

    /// Removes a parameter that is one of some words, and gives what goes with that word.
    pub(super) fn take_one_of<T: Copy>(
        &mut self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, Error> {
        let Some(value) = self.take(name) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&value));
        chosen.map(|&(_, choice)| Some(choice)).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            bad_url(format_args!(
                "has a `{name}` that this store does not take; it takes {}",
                words.join(", ")
            ))
        })
    }

    /// Removes a parameter that is a number. As in libpq, one that is not positive counts as none.
    pub(super) fn take_number(&mut self, name: &str) -> Result<Option<u32>, Error> {
        let number = self.take(name).map(|text| text.trim().parse::<i32>()).transpose();
        let number =
            number.map_err(|_| bad_url(format_args!("has a `{name}` that is no number")))?;
        Ok(number.filter(|&number| number > 0).map(i32::unsigned_abs))
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|value| !value.is_empty())
    }

    /// Whether it is there, though perhaps empty.
    pub(super) fn is_given(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Takes a parameter that the URL lacks from the environment.
    pub(super) fn default_from(&mut self, name: &str, variable: &str) {
        if let Some(value) = std::env::var_os(variable) {
            self.0.entry(name.to_owned()).or_insert(value.into_encoded_bytes());
        }
    }

    /// Takes the mode from libpq's oldest variable, if nothing else gives one.
    pub(super) fn default_from_requiressl(&mut self) {
        let is_required = std::env::var_os("PGREQUIRESSL")
            .is_some_and(|value| value.as_encoded_bytes().starts_with(b"1"));
        if is_required && !self.is_given("sslmode") {
            self.set("sslmode", "require");
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn set(&mut self, name: &str, encoded: &str) {
        // It is an older spelling of `sslmode`, and the later of the two counts.
        if name == "sslmode" {
            self.0.remove("requiressl");
        }
        self.0.insert(name.to_owned(), percent_decode_str(encoded).collect());
    }

    fn set_unless_empty(&mut self, name: &str, encoded: &str) {
        if !encoded.is_empty() {
            self.set(name, encoded);
        }
    }
}

/// `rest` is what follows the scheme's colon. A later parameter replaces an earlier one, except
/// that `?host=a&host=b` is a list, as tokio-postgres has it.
pub(super) fn parse(rest: &str) -> Result<Parameters, Error> {
    let text = rest.strip_prefix("//").ok_or_else(|| bad_url("needs `//` after its scheme"))?;
    let (login, text) =
        text.split_once('@').filter(|(login, _)| is_login(login)).unwrap_or(("", text));
    let (text, query) = text.split_once('?').unwrap_or((text, ""));
    let (authority, database) = text.split_once('/').unwrap_or((text, ""));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) =
        authority.split(',').map(address).collect::<Result<Vec<_>, _>>()?.into_iter().unzip();

    let mut parameters = Parameters::default();
    parameters.set_unless_empty("user", user);
    parameters.set_unless_empty("password", password);
    parameters.set_unless_empty("host", &hosts.join(","));
    parameters.set_unless_empty("port", &ports.join(","));
    parameters.set_unless_empty("dbname", database);
    let mut listed = BTreeSet::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) =
            pair.split_once('=').ok_or_else(|| bad_url("has a parameter without `=`"))?;
        match (&*percent_decode_str(name).decode_utf8_lossy(), value) {
            ("ssl", "true" | "1") => parameters.set("sslmode", "require"),
            ("ssl", "false" | "0") => {}
            ("requiressl", value) if percent_decode_str(value).next() == Some(b'1') => {
                parameters.set("sslmode", "require");
            }
            (name @ ("host" | "hostaddr" | "port"), value) if !listed.insert(name.to_owned()) => {
                let list = parameters.0.entry(name.to_owned()).or_default();
                list.extend([b','].into_iter().chain(percent_decode_str(value)));
            }
            (name, value) => parameters.set(name, value),
        }
    }
    Ok(parameters)
}

/// Whether what stands before the first `@` is a user and a password. libpq says no if it has a
/// `/`. A password with one is taken all the same, where the `@` cannot be in a parameter.
fn is_login(text: &str) -> bool {
    text.split_once('/').is_none_or(|(before, after)| before.contains(':') && !after.contains('?'))
}

/// A host and a port, each of which may be empty.
fn address(text: &str) -> Result<(&str, &str), Error> {
    let Some(bracketed) = text.strip_prefix('[') else {
        return Ok(text.split_once(':').unwrap_or((text, "")));
    };
    let address = bracketed.split_once(']').and_then(|(host, rest)| {
        Some((host, if rest.is_empty() { rest } else { rest.strip_prefix(':')? }))
    });
    address.ok_or_else(|| bad_url("has a host whose `[` is not closed where it should be"))
}
