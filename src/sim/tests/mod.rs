mod backups;
mod excuses;
mod faults;
mod search;
mod statements;
