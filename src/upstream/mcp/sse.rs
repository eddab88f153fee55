//! Finds the events in a server-sent event stream, however its bytes are split.

use crate::budget::Reservation;

/// An event larger than this is not kept, so it cannot be parsed. The caller still relays its
/// bytes.
const MAX_EVENT: usize = 8 << 20;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The data of one event. Events with no data are not reported.
    Message(Vec<u8>),
    TooLarge,
}

#[derive(Default)]
pub struct Parser {
    line: Vec<u8>,
    data: Vec<u8>,
    /// How many bytes the current line and the current event have had so far, including any that
    /// were too many to keep.
    line_size: usize,
    event_size: usize,
    /// Set if the current event has a type other than "message", and so is not an MCP message.
    foreign: bool,
    after_cr: bool,
    past_first_line: bool,
    /// Set once an event has had an id. A client can use that to resume the stream if it breaks.
    pub resumable: bool,
    /// Set once there has been an `endpoint` event, which only the old HTTP+SSE transport sends.
    pub names_endpoint: bool,
    /// The share of the memory budget that the unfinished event holds.
    reservation: Option<Reservation>,
}

impl Parser {
    /// Takes the stream's next bytes, and returns the events that they complete.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<Event> {
        let size = self.event_size.saturating_add(self.line_size).saturating_add(bytes.len());
        let reservation = self.reservation.get_or_insert_with(Reservation::for_reply);
        if self.event_size <= MAX_EVENT && reservation.cover(size.min(MAX_EVENT)).is_err() {
            // If the memory budget has no room for this event, treat it as too large.
            (self.event_size, self.line, self.data) = (MAX_EVENT + 1, Vec::new(), Vec::new());
        }
        let events = self.feed_within(bytes, MAX_EVENT);
        let kept = self.line.len() + self.data.len();
        self.reservation.iter_mut().for_each(|reservation| reservation.shrink_to(kept));
        events
    }

    fn feed_within(&mut self, bytes: &[u8], limit: usize) -> Vec<Event> {
        let mut events = Vec::new();
        for piece in bytes.split_inclusive(|byte| matches!(byte, b'\r' | b'\n')) {
            let after_cr = std::mem::replace(&mut self.after_cr, piece.ends_with(b"\r"));
            if after_cr && piece == b"\n" {
                continue;
            }
            let text = piece.strip_suffix(b"\r").or_else(|| piece.strip_suffix(b"\n"));
            let (text, ends_line) = (text.unwrap_or(piece), text.is_some());
            self.line_size = self.line_size.saturating_add(text.len());
            if self.event_size.saturating_add(self.line_size) <= limit {
                self.line.extend_from_slice(text);
            }
            if ends_line {
                events.extend(self.end_line(limit));
            }
        }
        events
    }

    fn end_line(&mut self, limit: usize) -> Option<Event> {
        let (line, size) = (std::mem::take(&mut self.line), std::mem::take(&mut self.line_size));
        let first = !std::mem::replace(&mut self.past_first_line, true);
        if size == 0 {
            let (data, foreign) =
                (std::mem::take(&mut self.data), std::mem::take(&mut self.foreign));
            return match std::mem::take(&mut self.event_size) > limit {
                true => Some(Event::TooLarge),
                false => {
                    (!foreign && !data.trim_ascii().is_empty()).then_some(Event::Message(data))
                }
            };
        }
        let total = self.event_size.saturating_add(size);
        if total > limit {
            self.event_size = total;
            return None;
        }
        let line = line.strip_prefix(BYTE_ORDER_MARK).filter(|_| first).unwrap_or(&line);
        let mut parts = line.splitn(2, |byte| *byte == b':');
        let (field, value) = (parts.next()?, parts.next().unwrap_or_default());
        let value = value.strip_prefix(b" ").unwrap_or(value);
        match field {
            // Only data lines count towards the event's size. Otherwise the comment lines that keep
            // an idle stream alive would add up to an event that is too large.
            b"data" => {
                self.data.extend((self.event_size > 0).then_some(b'\n'));
                self.data.extend_from_slice(value);
                self.event_size = total;
            }
            b"event" => {
                self.foreign = !matches!(value, b"" | b"message");
                self.names_endpoint |= value == b"endpoint";
            }
            b"id" => self.resumable |= !value.is_empty(),
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    fn message(text: &str) -> Event {
        Event::Message(text.into())
    }

    #[test]
    fn events_end_at_a_blank_line_in_any_line_ending() {
        let stream = "\u{feff}data: a\r\n\r\n: hi\n\nid: 1\ndata:\n\nevent: message\rdata:b\rdata:  c\r\r\
                      event: other\ndata: d\n\ndata: unfinished\n";
        let mut parser = Parser::default();
        assert_eq!(parser.feed(stream.as_bytes()), [message("a"), message("b\n c")]);
        assert!(parser.resumable);
    }

    #[test]
    fn an_event_over_the_limit_is_not_kept_and_the_next_is_read() {
        let stream = format!("data: {}\n\n{}data: b\n\n", "a".repeat(99), ": ping\n".repeat(99));
        let events = Parser::default().feed_within(stream.as_bytes(), 16);
        assert_eq!(events, [Event::TooLarge, message("b")]);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(5),
            failure_persistence: None,
            ..ProptestConfig::with_cases(1000)
        })]

        #[test]
        fn any_bytes_give_the_same_events_however_they_are_split(
            pieces in vec(prop_oneof![
                4 => select(&["data:", "data: x", "data", "id:7", "event:", ":", "\n", "\n\n", "\r", "\r\n", "\u{feff}"][..])
                    .prop_map(|piece| piece.as_bytes().to_vec()),
                1 => vec(any::<u8>(), 0..12),
            ], 0..40),
            cuts in vec(1..9_usize, 1..8),
            limit in 0..80_usize,
        ) {
            let stream = pieces.concat();
            let (mut whole, mut split) = (Parser::default(), Parser::default());
            let (mut events, mut rest) = (Vec::new(), &stream[..]);
            for cut in cuts.iter().cycle().take(stream.len()) {
                let (chunk, after) = rest.split_at(rest.len().min(*cut));
                events.extend(split.feed_within(chunk, limit));
                prop_assert!(split.line.len() + split.data.len() <= limit);
                rest = after;
            }
            prop_assert_eq!(events, whole.feed_within(&stream, limit));
            prop_assert_eq!(split.resumable, whole.resumable);
        }
    }
}
