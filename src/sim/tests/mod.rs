mod backups;
mod excuses;
mod faults;
mod later;
mod search;
mod statements;
