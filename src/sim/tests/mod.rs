mod backups;
mod deviations;
mod excuses;
mod faults;
mod later;
mod search;
mod statements;
