/* POST /v1/block and /v1/unblock. */
#include <errno.h>

#include "cluster/part/routes.h"
#include "control/input.h"
#include "kernel/part/part.h"

struct change {
	struct offload_job job;
	struct task done;
	struct control_call *call;
	struct kernel_network network;
	bool blocks, is_shared;
	int result;
	struct error error; /* with a result of 0, why a reboot would undo it */
};

static void make_change(struct offload_job *job)
{
	struct change *change = CONTAINER_OF(job, struct change, job);
	const struct node_facts *facts = control_facts(change->call);

	if (!change->is_shared) {
		change->result = block_keeper_change(facts->kernel->blocks, &change->network,
						     change->blocks, &change->error);
		return;
	}
	change->result = shared_blocks_change(facts->cluster,
					      facts->kernel ? facts->kernel->shared_blocks : NULL,
					      &change->network, change->blocks, &change->error);
	if (!change->result)
		change->error.text[0] = '\0';
}

static void refuse(const struct change *change)
{
	const char *list = change->is_shared ? "the cluster's block list" : "the block list";
	struct control_call *call = change->call;

	if (change->result == ENOENT)
		control_reply_fault(call, CONTROL_NOT_FOUND,
				    "%s has no such entry; 'ringside status' shows it", list);
	else if (change->result == ENOSPC)
		control_reply_fault(call, CONTROL_CONFLICT, "%s is full, at %d networks", list,
				    change->is_shared ? SHARED_BLOCKS_MAX : XDP_MAX_BLOCKED);
	else if (change->is_shared)
		control_reply_fault(call, CONTROL_UNAVAILABLE, "cannot change %s: %s", list,
				    change->error.text);
	else if (change->result == ESTALE)
		control_reply_fault(call, CONTROL_UNAVAILABLE,
				    "the node has just been upgraded; repeat the command");
	else if (change->result == EPERM && !change->blocks)
		control_reply_fault(call, CONTROL_CONFLICT,
				    "the whole cluster blocks that network; add --cluster");
	else
		control_reply_fault(call, CONTROL_FAILED, "cannot change %s: %s", list,
				    strerror(change->result));
}

static void report(struct task *done)
{
	struct change *change = CONTAINER_OF(done, struct change, done);
	char text[KERNEL_NETWORK_TEXT_BYTES];

	if (change->result)
		refuse(change);
	else
		control_reply(change->call, 200,
			      json_pack("{ss sb so}", "network",
					kernel_network_format(&change->network, text), "cluster",
					change->is_shared, "unsaved",
					*change->error.text
						? control_json_string(change->error.text)
						: json_null()));
	control_call_resume(change->call);
}

static bool take_input(struct control_call *call, struct change *change)
{
	const json_t *scope = json_object_get(call->input, "scope");
	struct slice word = slice_from_string(scope ? json_string_value(scope) : "node");
	struct error error;
	struct slice text;

	if (!control_take_text(call, call->input, "network", &text))
		return false;
	change->is_shared = slice_equal(word, SLICE("cluster"));
	control_call_note(call, SLICE(""), change->is_shared ? "cluster-network" : "network", text);
	if (!kernel_network_parse(&change->network, text, &error))
		return control_fail(call, CONTROL_BAD_REQUEST, "%s", error.text);
	if (change->is_shared)
		return control_require_cluster(call);
	if (!slice_equal(word, SLICE("node")))
		return control_fail(call, CONTROL_BAD_REQUEST, "\"scope\" is node or cluster");
	return control_facts(call)->kernel ||
	       control_fail(
		       call, CONTROL_CONFLICT,
		       "XDP is not attached; set the key 'kernel.interfaces' and start as root");
}

static void submit(struct control_call *call, bool blocks)
{
	struct change *change = control_call_keep(call, sizeof(*change), NULL);

	if (!change || !take_input(call, change))
		return;
	change->call = call;
	change->blocks = blocks;
	task_init(&change->done, report);
	control_call_suspend(call);
	offload_submit(call->service->offload, &change->job, make_change, &change->done);
}

static void run_block(struct control_call *call)
{
	submit(call, true);
}

static void run_unblock(struct control_call *call)
{
	submit(call, false);
}

const struct control_route kernel_routes[] = {
	{ "POST", "/v1/block", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "network scope",
	  run_block },
	{ "POST", "/v1/unblock", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "network scope",
	  run_unblock },
	{ 0 },
};
