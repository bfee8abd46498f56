/*
 * The descriptors that pass from process to process in upgrades, by name. Whoever opens what only
 * one process can have, such as a port or a lock, first tries inheritance_take(), and then offers
 * what it got either way. There is one set for the process, and any thread may call these.
 */
#pragma once

#include "upgrade/channel.h"

/* A descriptor that the former process had under that name, which the caller then owns; or -1. */
int inheritance_take(const char *name);

/* Takes on something that has no descriptor, such as a lease. False without memory. */
bool inheritance_claim(const char *name);

/* How many of them are left to take. */
size_t inheritance_count(const char *name);

/* Whether the former process had a descriptor whose name starts like this, taken or not. */
bool inheritance_has_any(const char *prefix);

/* The next process is given `fd` at its start. Withdraw it before closing it. */
void inheritance_offer(const char *name, int fd);
void inheritance_withdraw(int fd);

/* This process is being started by an upgrade, and the former one still does all the serving. */
bool inheritance_is_pending(void);

/* The node goes on in another process with what has this name, so it must not be undone. */
bool inheritance_is_shared(const char *name);

/* Whether the node has gone on in a later process. */
bool inheritance_has_passed(void);

/*
 * While it is pending: has the former process run the `give` hook of that name, and waits. What it
 * gave can then be taken. It is no failure if there is no such hook.
 */
bool inheritance_ask(const char *hook, struct error *error);

/* A value that the former process has given, or NULL. It lasts until nothing is pending. */
const json_t *inheritance_fact(const char *name);

/* ---- The new process's conversation ---- */

/* Takes `channel`, says hello on it, and receives what the former process has offered. */
bool inheritance_begin(int channel, struct error *error);

/* That channel, which the caller then owns, once the names that were taken have been sent on it. */
int inheritance_declare_ready(void);

/* Ends the pending, and closes what nobody has taken. */
void inheritance_settle(void);

/* Tells the former process why this one gives up. Harmless without one. */
void inheritance_refuse(const struct error *error);

/* ---- The old process's ---- */

/* These are for a `give` hook too. Only the value is taken. */
bool inheritance_give(int channel, const char *name, int fd, struct error *error);
bool inheritance_give_fact(int channel, const char *name, json_t *value, struct error *error);

bool inheritance_give_offers(int channel, struct error *error);

/* `taken` has a member for each name that the new process took. */
void inheritance_pass(json_t *taken);
