#include "logs/audit.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/metrics.h"
#include "control/access.h"
#include "purge/notices.h"

#define RECENT_COUNT 20

/* Anyone who reaches the admin listener can be refused, and must not fill the disk that way. */
#define ANONYMOUS_RECORDS_PER_SECOND 20

METRIC_COUNTER(changes, "ringside_control_changes_total", "",
	       "Control calls that changed something.");
METRIC_COUNTER(refusals, "ringside_control_refusals_total", "",
	       "Control calls refused for their token, role or scope.");

struct control_audit {
	struct node *node;
	int fd; /* -1 without a file */
	json_t *recent;
	int64_t anonymous_second;
	unsigned anonymous_count;
	struct task read_notices;
	struct wakeup notice_posted;
};

/* Any of the strings may be NULL. */
struct attempt {
	const struct address *client;
	const char *token, *action;
	unsigned status;
	const char *fault_code;
};

/* Opens `path` unless it is the file already open, which follows both rotation and reloads. */
static bool follow_file(struct control_audit *audit, const char *path)
{
	struct stat named, held;

	if (audit->fd >= 0 && stat(path, &named) == 0 && fstat(audit->fd, &held) == 0 &&
	    named.st_dev == held.st_dev && named.st_ino == held.st_ino)
		return true;

	int fd = node_append_to_log(audit->node, path);

	if (fd < 0)
		return false;
	if (audit->fd >= 0)
		close(audit->fd);
	audit->fd = fd;
	return true;
}

static void write_record(int fd, const json_t *record)
{
	char *line = json_dumps(record, JSON_COMPACT | JSON_ENSURE_ASCII);

	if (!line) {
		log_line("audit: a record was lost for lack of memory");
		return;
	}

	struct iovec parts[] = { { line, strlen(line) }, { "\n", 1 } };

	if (fd < 0 || writev(fd, parts, 2) != (ssize_t)parts[0].iov_len + 1)
		log_line("audit: %s", line);
	free(line);
}

static json_t *describe_attempt(const struct attempt *attempt)
{
	char address[ADDRESS_TEXT_BYTES], moment[sizeof("2000-01-01T00:00:00Z")] = "";
	const struct address *client = attempt->client;
	bool local = client->any.sa_family == AF_UNIX;
	time_t now_s = clock_wall_ms() / 1000;
	struct tm civil;

	if (gmtime_r(&now_s, &civil))
		strftime(moment, sizeof(moment), "%FT%TZ", &civil);
	return json_pack("{ss ss so* ss* ss* si ss*}", "time", moment, "from",
			 local ? "socket" : address_format_host(client, address).data, "uid",
			 local ? json_integer(client->local.uid) : NULL, "token", attempt->token,
			 "action", attempt->action, "status", (int)attempt->status, "error",
			 attempt->fault_code);
}

/* A line for each of `subjects`, which may be NULL. */
static void record_attempt(struct control_audit *audit, const char *path,
			   const struct attempt *attempt, const json_t *subjects)
{
	if (path && !follow_file(audit, path))
		log_throttled("cannot reopen the audit log %s: %s", path, strerror(errno));

	for (size_t i = 0; i < MAX(json_array_size(subjects), 1); i++) {
		json_t *record = describe_attempt(attempt);

		json_object_update(record, json_array_get(subjects, i));
		write_record(path ? audit->fd : -1, record);
		if (!attempt->fault_code) {
			json_array_insert(audit->recent, 0, record);
			json_array_remove(audit->recent, RECENT_COUNT);
		}
		json_decref(record);
	}
}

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
	struct attempt attempt = { &notice->client, NULL, "purge-method", notice->status, NULL };
	json_t *subjects = json_array();

	if (notice->status != 200)
		attempt.fault_code = notice->status == 499 ? "abandoned" : "failed";
	for (const struct purge_rule *rule = notice->rules; rule < notice->rules + notice->count;
	     rule++)
		json_array_append_new(
			subjects, control_audit_subject(rule->zone, control_audit_purge_kind(rule),
							rule->text));
	record_attempt(audit, zone_set->config->audit_log, &attempt, subjects);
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
	*audit = (struct control_audit){ .node = node, .fd = -1, .recent = json_array() };
	task_init(&audit->read_notices, read_notices);
	wakeup_init(&audit->notice_posted, &audit->read_notices);
	purge_notices_set_reader(node_facts(node)->purge_notices, &audit->notice_posted);
	if (path && !follow_file(audit, path)) {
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
	if (audit->fd >= 0)
		close(audit->fd);
	json_decref(audit->recent);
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
	const struct attempt attempt = {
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
	record_attempt(audit, call->zone_set->config->audit_log, &attempt, call->subjects);
}

json_t *control_audit_recent(const struct control_audit *audit, const struct control_call *call)
{
	json_t *visible = json_array(), *record;
	size_t i;

	json_array_foreach(audit->recent, i, record)
		if (control_sees_zone(call, control_json_slice(json_object_get(record, "zone"))))
			json_array_append(visible, record);
	return visible;
}
