mod traffic;
mod report;

fn main() {}
