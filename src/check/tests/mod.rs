mod builder;
mod copies;
mod guarantees;
mod judged;
mod money;
mod partial;
mod restarts;
mod writes;
