//! Routing by a token at the end of each datagram, as clients that were written for Quilkin send it.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashMap};
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

/// Room for a hash of 512 bits. Every datagram carries its token, so real ones are far shorter.
const MAX_LEN: usize = 64;

/// Whoever has a token may reach its match, so tokens are never shown.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Token(Box<[u8]>);

impl Borrow<[u8]> for Token {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for Token {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match STANDARD.decode(text.trim()) {
            Ok(bytes) if (1..=MAX_LEN).contains(&bytes.len()) => Ok(Self(bytes.into())),
            _ => Err(format!(
                "give a token of 1 to {MAX_LEN} bytes in base64, such as NDU2 for \"456\""
            )),
        }
    }
}

/// The match of each token of one port.
#[derive(Default)]
pub(super) struct TokenTable {
    matches: HashMap<Token, usize>,
    /// How many tokens there are of each length.
    lengths: BTreeMap<usize, usize>,
}

impl TokenTable {
    /// Gives a token to the match at `index`, even if another has it.
    pub(super) fn insert(&mut self, token: &Token, index: usize) {
        if self.matches.insert(token.clone(), index).is_none() {
            *self.lengths.entry(token.0.len()).or_default() += 1;
        }
    }

    /// Removes a token, unless it has been given to another match than that at `index`.
    pub(super) fn remove(&mut self, token: &Token, index: usize) {
        if self.matches.get(token) == Some(&index) {
            self.matches.remove(token);
            *self.lengths.entry(token.0.len()).or_default() -= 1;
            self.lengths.retain(|_, count| *count > 0);
        }
    }

    /// The match of the longest token that `datagram` ends with, and what comes before the token.
    pub(super) fn route<'a>(&self, datagram: &'a [u8]) -> Option<(usize, &'a [u8])> {
        self.lengths.keys().rev().find_map(|length| {
            let (payload, token) = datagram.split_at(datagram.len().checked_sub(*length)?);
            Some((*self.matches.get(token)?, payload))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_token_routes_and_a_token_that_moved_stays_moved() {
        let [short, long] = ["NTY=", "NDU2"].map(|it| it.parse::<Token>().unwrap());
        let mut table = TokenTable::default();
        table.insert(&short, 1);
        table.insert(&long, 1);
        table.insert(&long, 2);
        table.remove(&long, 1);
        assert_eq!(table.route(b"fire456"), Some((2, &b"fire"[..])));
        assert_eq!(table.route(b"56"), Some((1, &b""[..])));
        assert_eq!(table.route(b"6"), None);
        table.remove(&long, 2);
        assert_eq!(table.route(b"fire456"), Some((1, &b"fire4"[..])));
    }
}
