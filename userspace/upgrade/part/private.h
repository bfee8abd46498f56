/* What the files of this part share. A process has one node, and so one of these. */
#pragma once

#include "control/call.h"
#include "edge/node_private.h"
#include "upgrade/hooks.h"

/* Earlier processes that may be finishing their responses at once. */
#define UPGRADE_MAX_FORMERS 8

#define for_each_upgrade_hooks(hooks) \
	for_each_part(part)           \
		for (const struct upgrade_hooks *hooks = part->upgrade; hooks; hooks = NULL)

/* ---- giving.c: the old process, on the main thread ---- */

/* POST /v1/upgrade */
void giving_start(struct control_call *call);

/* Whether an attempt has yet to end, or after a success, the control API has callers left. */
bool giving_is_busy(void);

bool giving_take_signal(int number);

/* Waits for its thread. */
void giving_finish(void);

/* The channel to the node stays open until this, so that the node can tell when all is over. */
void giving_disconnect(void);

/* ---- taking.c: the new process, on the main thread ---- */

bool taking_prepare(struct node *node, struct error *error);
bool taking_take_over(struct node *node, struct error *error);

/* ---- formers.c: the earlier processes, as the one that serves sees them ---- */

/* Takes `channel`. Only the latest one's objects are stored; of the others, only what they drop. */
void formers_add(int channel, bool is_latest);

/* Starts and ends the thread that does what they ask for. */
bool formers_listen(struct node *node, struct error *error);
void formers_pause(void);

size_t formers_count(void);
void formers_signal(int number);

/* These are for while it is paused. */
bool formers_give(int channel, struct error *error);
void formers_inherit(void);
void formers_close(void);

/* ---- errands.c: what an earlier process has the one that serves do ---- */

/* Sends up to `limit` of the changes that wait in the store. False if the channel has failed. */
bool errands_send_changes(struct store *store, int channel, size_t limit);

/* A purge_forwarder, whose context points to the channel. */
enum purge_result errands_forward_purge(void *channel, struct slice rules,
					struct purge_position *position, struct error *error);

bool errands_send_signal(int channel, int number);

/* Ignores a message that is no errand. Waits. */
void errands_run(struct node *node, struct message *message, bool is_latest);

/* ---- keeper.c ---- */

/* In the old process, before an attempt. */
bool keeper_prepare(struct error *error);

/* False if this process is not the keeper. */
bool keeper_pass_signal(int number);
void keeper_reap(void);

/* In the process that serves, on the main thread. */
void keeper_inherit(void);
void keeper_follow(void);
void keeper_unfollow(void);
