//! Where the nodes are, and who hears whom.

use fastrand::Rng;

use super::nodes::Nodes;
use super::scenario::{Ending, Layout, Scenario};

/// In metres.
type Place = [f64; 2];

pub(super) struct Space<'a> {
    scenario: &'a Scenario,
    rng: Rng,
    places: Vec<Place>,
    goals: Vec<Place>,
    /// One side of the partition; empty if there is none.
    side: Nodes,
    pub alive: Nodes,
    /// For each node, the others that hear it and that it hears.
    pub links: Vec<Nodes>,
}

impl<'a> Space<'a> {
    pub fn new(scenario: &'a Scenario, mut rng: Rng) -> Self {
        let spacing = scenario.size / (scenario.nodes - 1) as f64;
        let places = Vec::from_iter((0..scenario.nodes).map(|node| match scenario.layout {
            Layout::Square => somewhere(scenario, &mut rng),
            Layout::Line => [spacing * node as f64, 0.0],
        }));
        let mut space = Self {
            scenario,
            rng,
            goals: places.clone(),
            places,
            side: Nodes::default(),
            alive: (0..scenario.nodes).collect(),
            links: Vec::new(),
        };
        space.link();
        space
    }

    pub fn walk(&mut self, seconds: f64) {
        let stride = self.scenario.speed * seconds;
        if stride == 0.0 {
            return;
        }
        for (place, goal) in self.places.iter_mut().zip(&mut self.goals) {
            let left = distance(*place, *goal);
            if left <= stride {
                *place = std::mem::replace(goal, somewhere(self.scenario, &mut self.rng));
            } else {
                *place = [0, 1].map(|i| place[i] + (goal[i] - place[i]) * stride / left);
            }
        }
        self.link();
    }

    pub fn partition(&mut self, side: Nodes) {
        self.side = side;
        self.link();
    }

    pub fn remove(&mut self, node: usize) {
        self.alive.set(node, false);
        self.link();
    }

    pub fn calm(&mut self) {
        if self.scenario.ending == Ending::Gather {
            self.places.fill([0.0; 2]);
        }
        self.partition(Nodes::default());
    }

    fn link(&mut self) {
        self.links = vec![Nodes::default(); self.places.len()];
        let mut rest = self.alive;
        while let Some(a) = rest.pop() {
            let mut side = rest
                & if self.side.has(a) {
                    self.side
                } else {
                    !self.side
                };
            while let Some(b) = side.pop() {
                if distance(self.places[a], self.places[b]) <= self.scenario.range {
                    self.links[a].set(b, true);
                    self.links[b].set(a, true);
                }
            }
        }
    }
}

fn somewhere(scenario: &Scenario, rng: &mut Rng) -> Place {
    let width = match scenario.layout {
        Layout::Square => scenario.size,
        Layout::Line => 0.0,
    };
    [rng.f64() * scenario.size, rng.f64() * width]
}

fn distance(a: Place, b: Place) -> f64 {
    let (x, y) = (a[0] - b[0], a[1] - b[1]);
    (x * x + y * y).sqrt()
}
