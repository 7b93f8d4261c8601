mod guarantees;
mod money;
mod partial;
mod script;
mod writes;
