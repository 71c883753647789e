//! The message sequence chart of a run: a lifeline for each node, and a row for each happening.

use maud::{Markup, html};
use mcrelay::direct::Urgency;
use mcrelay::direct::floor::Ask;

use super::nodes::Nodes;
use super::observer::Stance;
use super::packet::Packet;
use super::script::Cue;
use super::{Nanos, seconds};

const MAX_ROWS: usize = 1000;

const ROW: usize = 22;
const COLUMN: usize = 96;
const LEFT: usize = 130;
/// Room for the text beside the last lifeline.
const RIGHT: usize = 330;
const TOP: usize = 96;
const LEAST_WIDTH: usize = 820;

const CALL: &str = "#7b3fa0";
const CONTROL: &str = "#1f5fa8";
const LOST: &str = "#c62828";
const NOTE: &str = "#444444";
const TRANSMITS: &str = "#8fd19e";
const ARBITRATES: &str = "#f5a623";

enum Mark {
    Message {
        sender: usize,
        colour: &'static str,
        heard: Nodes,
        lost: Nodes,
    },
    Note(usize),
    /// It concerns all nodes.
    Banner,
}

struct Row {
    at: Nanos,
    mark: Mark,
    text: String,
    /// Each node's stance from this row to the next; `None` once it is dead.
    stances: Vec<Option<Stance>>,
}

pub(super) struct Chart {
    from: Nanos,
    stances: Vec<Option<Stance>>,
    rows: Vec<Row>,
    left_out: u64,
}

impl Chart {
    pub fn new(nodes: usize, from: Nanos) -> Self {
        Self {
            from,
            stances: vec![Some(Stance::default()); nodes],
            rows: Vec::new(),
            left_out: 0,
        }
    }

    pub fn message(&mut self, at: Nanos, sender: usize, what: &Packet, heard: Nodes, lost: Nodes) {
        let colour = match what {
            Packet::Monp(_) => CALL,
            Packet::Control(_) => CONTROL,
        };
        let mark = Mark::Message {
            sender,
            colour,
            heard,
            lost,
        };
        self.add(at, mark, what.name());
    }

    pub fn event(&mut self, at: Nanos, node: usize, name: &str) {
        self.add(at, Mark::Note(node), name.into());
    }

    pub fn cue(&mut self, at: Nanos, cue: Cue) {
        let (mark, text) = match cue {
            Cue::Want(node, Some(ask)) => (Mark::Note(node), request(ask)),
            Cue::Want(node, None) => (Mark::Note(node), "user releases".into()),
            Cue::Die(node) => {
                self.stances[node] = None;
                (Mark::Note(node), "dies".into())
            }
            Cue::Partition(side) => {
                let side = Vec::from_iter(side.iter().map(|node| (node + 1).to_string()));
                let text = format!("partition: {} cut off from the rest", side.join(", "));
                (Mark::Banner, text)
            }
            Cue::Heal => (Mark::Banner, "the partition heals".into()),
            Cue::Calm => (Mark::Banner, "the calm begins".into()),
        };
        self.add(at, mark, text);
    }

    pub fn stance(&mut self, at: Nanos, node: usize, before: Stance, after: Stance) {
        let Some(stance) = &mut self.stances[node] else {
            return;
        };
        *stance = after;
        let changes = [
            (!before.arbitrates && after.arbitrates, "arbitrates"),
            (before.arbitrates && !after.arbitrates, "stops arbitrating"),
            (!before.transmits && after.transmits, "transmits"),
            (before.transmits && !after.transmits, "stops transmitting"),
        ];
        let changes = Vec::from_iter(changes.iter().filter(|c| c.0).map(|c| c.1));
        if !changes.is_empty() {
            self.add(at, Mark::Note(node), changes.join(", "));
        }
    }

    fn add(&mut self, at: Nanos, mark: Mark, text: String) {
        if self.rows.len() == MAX_ROWS {
            self.left_out += 1;
        } else if at >= self.from {
            let stances = self.stances.clone();
            self.rows.push(Row {
                at,
                mark,
                text,
                stances,
            });
        }
    }

    pub fn svg(&self, title: &str) -> String {
        let nodes = self.stances.len();
        let width = LEAST_WIDTH.max(x(nodes - 1) + RIGHT);
        let height = y(self.rows.len() + 2);
        let key = [
            (CALL, "— call control"),
            (CONTROL, "— transmission control"),
            (NOTE, "■ sent  ▸ heard"),
            (LOST, "× lost"),
            (TRANSMITS, "█ transmits"),
            (ARBITRATES, "█ arbitrates"),
        ];
        let page = html! {
            svg xmlns="http://www.w3.org/2000/svg" width=(width) height=(height)
                viewBox={"0 0 " (width) " " (height)} font-family="sans-serif" font-size="11" {
                title { (title) }
                rect width="100%" height="100%" fill="white" {}
                text x="12" y="24" font-size="15" font-weight="bold" { (title) }
                text x="12" y="46" {
                    @for (colour, meaning) in key { tspan dx="14" fill=(colour) { (meaning) } }
                }
                @for node in 0..nodes {
                    text x=(x(node)) y=(TOP - ROW) text-anchor="middle" font-weight="bold" {
                        "node " (node + 1)
                    }
                    (self.lifeline(node))
                }
                @for (index, row) in self.rows.iter().enumerate() { (row.draw(y(index), width)) }
                @if self.left_out > 0 {
                    text x="12" y=(y(MAX_ROWS + 1)) {
                        (self.left_out) " more rows are left out; --chart-from shows a later part."
                    }
                }
            }
        };
        page.into_string() + "\n"
    }

    fn lifeline(&self, node: usize) -> Markup {
        let bars = |colour, left, width, holds: fn(Option<Stance>) -> bool| {
            let holds = |row: &Row| holds(row.stances[node]);
            let mut end = 0;
            html! {
                @for rows in self.rows.chunk_by(|a, b| holds(a) == holds(b)) {
                    @let start = end;
                    @let () = end += rows.len();
                    @if holds(&rows[0]) {
                        rect x=(left) y=(y(start)) width=(width) height=(ROW * rows.len())
                            fill=(colour) {}
                    }
                }
            }
        };
        html! {
            (bars("#bbbbbb", x(node), 1, |stance| stance.is_some()))
            (bars(TRANSMITS, x(node) - 4, 9, |s| s.is_some_and(|s| s.transmits)))
            (bars(ARBITRATES, x(node) - 8, 3, |s| s.is_some_and(|s| s.arbitrates)))
        }
    }
}

impl Row {
    fn draw(&self, y: usize, width: usize) -> Markup {
        html! {
            text x="84" y=(y + 4) text-anchor="end" fill="#777777" {
                (format!("{:.3} s", seconds(self.at)))
            }
            @match self.mark {
                Mark::Message { sender, colour, heard, lost } => g fill=(colour) {
                    @let ends = || heard.with(sender).iter().chain(lost.iter()).map(x);
                    line x1=[ends().min()] x2=[ends().max()] y1=(y) y2=(y) stroke=(colour) {}
                    rect x=(x(sender) - 3) y=(y - 3) width="7" height="7" {}
                    @for node in heard.iter() {
                        @let back = if node > sender { -8 } else { 8 };
                        path d={"M" (x(node)) " " (y) "l" (back) " -3v6z"} {}
                    }
                    @for node in lost.iter() {
                        path d={"M" (x(node) - 4) " " (y - 4) "l8 8m0 -8l-8 8"}
                            stroke=(LOST) stroke-width="2" {}
                    }
                    text x=(x(sender) + 9) y=(y - 5) { (self.text) }
                },
                Mark::Note(node) => g fill=(NOTE) {
                    circle cx=(x(node)) cy=(y) r="2.5" {}
                    text x=(x(node) + 9) y=(y + 3) font-style="italic" { (self.text) }
                },
                Mark::Banner => g {
                    rect x="92" y=(y - 10) width=(width - 104) height="16" fill="#e8e8e8" {}
                    text x="100" y=(y + 2) font-weight="bold" { (self.text) }
                },
            }
        }
    }
}

fn request(ask: Ask) -> String {
    let mut text = format!("user asks: priority {}", ask.priority);
    let traits = [
        (ask.urgency == Urgency::Emergency, ", emergency"),
        (ask.may_override, ", override"),
        (ask.waits, ", waits"),
        (ask.anyway, ", anyway"),
    ];
    text.extend(traits.iter().filter(|t| t.0).map(|t| t.1));
    text
}

fn x(node: usize) -> usize {
    LEFT + COLUMN * node
}

fn y(row: usize) -> usize {
    TOP + ROW * row
}
