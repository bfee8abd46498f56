#include "purge/part/submit.h"

#include "base/clock.h"
#include "control/audit.h"
#include "purge/feed/feed.h"

/* Surveys come quickly while the answer is likely to, and slowly once a lease has to run out. */
#define POLL_DIVISOR 8
#define MIN_POLL_MS 2
#define MAX_POLL_MS 200

struct purging {
	struct control_call *call;
	struct purge_request request;
	size_t rule_count;
	struct task task;

	int64_t wait_ms;
	struct feed_survey survey;
	struct timer timer;
	json_t *readers; /* each name that a survey had, and whether it had applied the purge */
};

static void release(void *state)
{
	struct purging *purging = state;

	buffer_release(&purging->survey.report);
	json_decref(purging->readers);
}

static json_t *list_readers(json_t *readers, bool applied)
{
	json_t *names = json_array(), *value;
	const char *name;

	json_object_foreach(readers, name, value)
		if (json_is_true(value) == applied && !feed_is_placeholder(slice_from_string(name)))
			json_array_append_new(names, json_string(name));
	return names;
}

static void succeed(struct purging *purging)
{
	const struct purge_request *request = &purging->request;
	json_t *readers = purging->readers;

	control_reply(purging->call, 200,
		      json_pack("{sI sI ss so* so*}", "sequence", (json_int_t)request->sequence,
				"rules", (json_int_t)purging->rule_count, "position",
				purge_position_format(&request->position).text, "applied",
				readers ? list_readers(readers, true) : NULL, "lapsed",
				readers ? list_readers(readers, false) : NULL));
	control_call_resume(purging->call);
}

/* Whether all have applied it. If not, `obstacle` says why. */
static bool read_survey(struct purging *purging, struct error *obstacle)
{
	struct slice rest = buffer_slice(&purging->survey.report), name;
	struct purge_position position;
	struct buffer behind = { 0 };

	if (!purging->survey.succeeded)
		return error_set(obstacle, "%s", purging->survey.error.text);
	while (rest.length) {
		if (!feed_next_reader(&rest, &position, &name)) {
			buffer_printf(&behind, " (unreadable)");
			break;
		}

		bool applied = purge_position_covers(&position, &purging->request.position);

		json_object_setn_new(purging->readers, name.data, name.length,
				     json_boolean(applied));
		if (!applied)
			buffer_printf(&behind, " %.*s", SLICE_PRINT(name));
	}

	bool complete = !buffer_length(&behind) && !behind.failed;

	error_format(obstacle, "not yet applied by:%.*s", SLICE_PRINT(buffer_slice(&behind)));
	buffer_release(&behind);
	return complete;
}

static void start_survey(struct task *task);

static void judge_survey(struct task *task)
{
	struct purging *purging = CONTAINER_OF(task, struct purging, task);
	struct control_call *call = purging->call;
	int64_t waited_ms = (clock_monotonic_us() - purging->survey.since_us) / 1000;
	bool replaced = purge_log_position(control_facts(call)->purges).log !=
			purging->request.position.log;
	struct error obstacle;

	if (read_survey(purging, &obstacle) || !call->exchange) {
		succeed(purging);
	} else if (replaced || waited_ms >= purging->wait_ms) {
		control_reply_fault(call, CONTROL_INCOMPLETE,
				    "the purge is in force on this node, but is not complete: %s",
				    replaced ? "the purge log was replaced; repeat it"
					     : obstacle.text);
		control_call_resume(call);
	} else {
		task_init(task, start_survey);
		timer_start(&purging->timer,
			    MAX(MIN_POLL_MS, MIN(waited_ms / POLL_DIVISOR, MAX_POLL_MS)));
	}
}

static void start_survey(struct task *task)
{
	struct purging *purging = CONTAINER_OF(task, struct purging, task);

	task_init(task, judge_survey);
	feed_survey_start(control_facts(purging->call)->feed, &purging->survey, task);
}

static void acknowledge(struct task *task)
{
	static const enum control_fault faults[] = {
		[PURGE_INVALID] = CONTROL_BAD_REQUEST, [PURGE_BUSY] = CONTROL_BUSY,
		[PURGE_FAILED] = CONTROL_FAILED,       [PURGE_UNAVAILABLE] = CONTROL_UNAVAILABLE,
		[PURGE_UNCERTAIN] = CONTROL_UNCERTAIN,
	};
	struct purging *purging = CONTAINER_OF(task, struct purging, task);
	const struct purge_request *request = &purging->request;

	if (request->result != PURGE_DONE) {
		control_reply_fault(purging->call, faults[request->result], "%s",
				    request->error.text);
		control_call_resume(purging->call);
	} else if (purging->wait_ms) {
		purging->readers = json_object();
		purging->survey.since_us = clock_monotonic_us();
		timer_init(&purging->timer, task);
		start_survey(task);
	} else {
		succeed(purging);
	}
}

void control_submit_purge(struct control_call *call, const struct purge_rule *rules, size_t count,
			  int64_t wait_ms)
{
	struct purging *purging = control_call_keep(call, sizeof(*purging), release);

	if (!purging)
		return;
	*purging = (struct purging){ .call = call, .rule_count = count, .wait_ms = wait_ms };
	for (const struct purge_rule *rule = rules; rule < rules + count; rule++)
		control_call_note(call, rule->zone, control_audit_purge_kind(rule), rule->text);
	/* The rules come into force even if the caller leaves, and the audit log must say so. */
	control_call_suspend(call);
	task_init(&purging->task, acknowledge);
	purge_log_submit(control_facts(call)->purges, &purging->request, rules, count,
			 &purging->task);
}
