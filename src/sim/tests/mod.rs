mod backups;
mod faults;
mod search;
mod statements;
