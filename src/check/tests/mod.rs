mod builder;
mod guarantees;
mod judged;
mod money;
mod partial;
mod restarts;
mod writes;
