mod report;
mod traffic;

fn main() {}
