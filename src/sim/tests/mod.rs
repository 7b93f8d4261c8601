mod backups;
mod faults;
mod search;
