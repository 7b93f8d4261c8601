mod builder;
mod guarantees;
mod money;
mod partial;
mod writes;
