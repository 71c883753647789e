//! Cuts a TOML document into pieces that parse on their own: one for each `[[group]]` and one
//! for everything else.
//!
//! The parser's tokens, events and tree take some thirty times the size of their text. Group by
//! group, that cost is paid for the largest group and not for the whole file.

use std::{borrow::Cow, ops::Range};

use toml_parser::{
    Source,
    lexer::{Token, TokenKind},
};

/// Whole tables of the document. They need not be adjacent: TOML lets `[listen]` stand between
/// two members of a group.
#[derive(Default)]
pub(super) struct Piece(Vec<Range<usize>>);

impl Piece {
    fn add(&mut self, range: Range<usize>) {
        match self.0.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.0.push(range),
        }
    }

    pub(super) fn text<'a>(&self, document: &'a str) -> Cow<'a, str> {
        match &self.0[..] {
            [only] => document[only.clone()].into(),
            ranges => ranges
                .iter()
                .map(|range| &document[range.clone()])
                .collect(),
        }
    }

    /// Where an offset into this piece's text lies in the document.
    pub(super) fn origin(&self, mut offset: usize) -> usize {
        for range in &self.0 {
            if offset < range.len() {
                return range.start + offset;
            }
            offset -= range.len();
        }
        self.0.last().map_or(0, |range| range.end.saturating_sub(1))
    }
}

/// The piece outside the groups, and the groups. Gives up once it has more than `max_groups`.
pub(super) fn split(document: &str, max_groups: usize) -> (Piece, Vec<Piece>) {
    let mut rest = Piece::default();
    let mut groups: Vec<Piece> = Vec::new();
    let (mut start, mut in_group) = (0, false);
    let end = (document.len(), Header::Other);
    for (offset, header) in headers(document).chain([end]) {
        match groups.last_mut() {
            Some(group) if in_group => group.add(start..offset),
            _ => rest.add(start..offset),
        }
        if groups.len() > max_groups {
            break;
        }
        if header == Header::Group {
            groups.push(Piece::default());
        }
        (start, in_group) = (offset, header != Header::Other);
    }
    (rest, groups)
}

#[derive(PartialEq)]
enum Header {
    /// `[[group]]`
    Group,
    /// Any other header whose first key is `group`, such as `[[group.member]]`.
    InGroup,
    Other,
}

/// The table headers and their offsets. The lexer keeps brackets in strings and comments apart.
fn headers(document: &str) -> impl Iterator<Item = (usize, Header)> {
    let source = Source::new(document);
    let mut tokens = source
        .lex()
        .filter(|token| token.kind() != TokenKind::Whitespace);
    let (mut depth, mut line_start) = (0_usize, true);
    std::iter::from_fn(move || {
        loop {
            let token = tokens.next()?;
            match token.kind() {
                TokenKind::LeftSquareBracket if depth == 0 && line_start => {
                    let mut line = tokens
                        .by_ref()
                        .take_while(|token| token.kind() != TokenKind::Newline);
                    let header = classify(source, &mut line);
                    line.for_each(drop);
                    return Some((token.span().start(), header));
                }
                TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => depth += 1,
                TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                    depth = depth.saturating_sub(1)
                }
                _ => {}
            }
            line_start = token.kind() == TokenKind::Newline;
        }
    })
}

/// Reads a header from just after its first bracket.
fn classify(source: Source<'_>, line: &mut impl Iterator<Item = Token>) -> Header {
    let first = line.next();
    let is_array = first.is_some_and(|token| token.kind() == TokenKind::LeftSquareBracket);
    let key = if is_array { line.next() } else { first };
    let mut name = Cow::Borrowed("");
    if let Some(raw) = key.and_then(|key| source.get(key)) {
        raw.decode_key(&mut name, &mut ());
    }
    if name != "group" {
        Header::Other
    } else if is_array
        && line
            .next()
            .is_some_and(|token| token.kind() == TokenKind::RightSquareBracket)
    {
        Header::Group
    } else {
        Header::InGroup
    }
}
