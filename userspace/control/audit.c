#include "control/audit.h"

#include <errno.h>
#include <stdlib.h>

#include "base/metrics.h"
#include "control/access.h"
#include "edge/node_private.h"
#include "logs/audit.h"
#include "purge/notices.h"

/* Anyone who reaches the admin listener can be refused, and must not fill the disk that way. */
#define ANONYMOUS_RECORDS_PER_SECOND 20

METRIC_COUNTER(changes, "ringside_control_changes_total", "",
	       "Control calls that changed something.");
METRIC_COUNTER(refusals, "ringside_control_refusals_total", "",
	       "Control calls refused for their token, role or scope.");

struct control_audit {
	struct node *node;
	struct audit_log log;
	int64_t anonymous_second;
	unsigned anonymous_count;
	struct task read_notices;
	struct wakeup notice_posted;
};

json_t *control_audit_subject(struct slice zone, const char *kind, struct slice text)
{
	return json_pack("{so* ss so}", "zone", zone.length ? control_json_text(zone) : NULL,
			 "kind", kind, "subject", control_json_text(text));
}

const char *control_audit_purge_kind(const struct purge_rule *rule)
{
	static const char *const names[][2] = {
#define X(id, name) { name, "soft-" name },
		PURGE_KINDS(X)
#undef X
	};

	return names[rule->kind][rule->soft];
}

static void record_notice(struct control_audit *audit, const struct purge_notice *notice)
{
	struct zone_set *zone_set = node_hold_zones(audit->node);
	struct audit_attempt attempt = { &notice->client, NULL, "purge-method", notice->status,
					 NULL };
	json_t *subjects = json_array();

	if (notice->status != 200)
		attempt.fault_code = notice->status == 499 ? "abandoned" : "failed";
	for (const struct purge_rule *rule = notice->rules; rule < notice->rules + notice->count;
	     rule++)
		json_array_append_new(
			subjects, control_audit_subject(rule->zone, control_audit_purge_kind(rule),
							rule->text));
	audit_log_record(&audit->log, zone_set->config->audit_log, &attempt, subjects);
	json_decref(subjects);
	zone_set_drop(zone_set);
}

static bool record_next_notice(struct control_audit *audit)
{
	struct purge_notice *notice = purge_notices_take(node_facts(audit->node)->purge_notices);

	if (!notice)
		return false;
	record_notice(audit, notice);
	purge_notice_free(notice);
	return true;
}

/* One at a time, so that a flood of them leaves turns for control calls. */
static void read_notices(struct task *task)
{
	if (record_next_notice(CONTAINER_OF(task, struct control_audit, read_notices)))
		task_schedule(task);
}

struct control_audit *control_audit_open(struct node *node, struct error *error)
{
	const char *path = node_facts(node)->config->audit_log;
	struct control_audit *audit = malloc(sizeof(*audit));

	if (!audit) {
		error_format(error, "out of memory");
		return NULL;
	}
	*audit = (struct control_audit){ .node = node };
	task_init(&audit->read_notices, read_notices);
	wakeup_init(&audit->notice_posted, &audit->read_notices);
	purge_notices_set_reader(node_facts(node)->purge_notices, &audit->notice_posted);
	if (!audit_log_open(&audit->log, path, node->opener)) {
		error_format(error, "cannot open the audit log %s: %s; correct audit_log", path,
			     strerror(errno));
		control_audit_close(audit);
		return NULL;
	}
	return audit;
}

void control_audit_close(struct control_audit *audit)
{
	if (!audit)
		return;
	purge_notices_set_reader(node_facts(audit->node)->purge_notices, NULL);
	wakeup_cancel(&audit->notice_posted);
	task_cancel(&audit->read_notices);
	while (record_next_notice(audit))
		continue;
	audit_log_close(&audit->log);
	free(audit);
}

static bool is_over_anonymous_limit(struct control_audit *audit)
{
	int64_t second = loop_now_ms() / 1000;

	if (second != audit->anonymous_second) {
		audit->anonymous_second = second;
		audit->anonymous_count = 0;
	}
	return ++audit->anonymous_count > ANONYMOUS_RECORDS_PER_SECOND;
}

void control_audit_record(struct control_audit *audit, const struct control_call *call,
			  unsigned status, const char *fault_code)
{
	const struct audit_attempt attempt = {
		.client = &call->client,
		.token = call->token ? call->token->name : NULL,
		.action = call->route ? strrchr(call->route->path, '/') + 1 : NULL,
		.status = status,
		.fault_code = fault_code,
	};
	bool refused = status == 401 || status == 403;

	if (!refused && !(call->route && call->route->flags & CONTROL_CHANGES))
		return;
	metric_add(&refusals, refused);
	metric_add(&changes, !fault_code);
	if (!call->local && !call->token && is_over_anonymous_limit(audit))
		return;
	audit_log_record(&audit->log, call->zone_set->config->audit_log, &attempt, call->subjects);
}

json_t *control_audit_recent(const struct control_audit *audit, const struct control_call *call)
{
	json_t *visible = json_array(), *record;
	size_t i;

	json_array_foreach(audit->log.recent, i, record)
		if (control_sees_zone(call, control_json_slice(json_object_get(record, "zone"))))
			json_array_append(visible, record);
	return visible;
}
