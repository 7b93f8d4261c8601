mod faults;
mod search;
