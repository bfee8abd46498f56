#include "control/audit.h"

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

struct control_audit *control_audit_open(struct node *node, struct error *error)
{
	const char *path = node_facts(node)->config->audit_log;
	struct control_audit *audit = malloc(sizeof(*audit));

	if (!audit) {
		error_format(error, "out of memory");
		return NULL;
	}
	*audit = (struct control_audit){ .node = node, .fd = -1, .recent = json_array() };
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
	if (audit->fd >= 0)
		close(audit->fd);
	json_decref(audit->recent);
	free(audit);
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

static json_t *describe_call(const struct control_call *call, unsigned status,
			     const char *fault_code)
{
	char address[ADDRESS_TEXT_BYTES], moment[sizeof("2000-01-01T00:00:00Z")] = "";
	time_t now_s = clock_wall_ms() / 1000;
	struct tm civil;

	if (gmtime_r(&now_s, &civil))
		strftime(moment, sizeof(moment), "%FT%TZ", &civil);
	return json_pack("{ss ss ss* ss* si ss*}", "time", moment, "from",
			 call->local ? "socket" : address_format_host(&call->client, address).data,
			 "token", call->token ? call->token->name : NULL, "action",
			 call->route ? strrchr(call->route->path, '/') + 1 : NULL, "status",
			 (int)status, "error", fault_code);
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
	const char *path = call->sites->config->audit_log;
	bool refused = status == 401 || status == 403;

	if (!refused && !(call->route && call->route->flags & CONTROL_CHANGES))
		return;
	metric_add(&refusals, refused);
	metric_add(&changes, !fault_code);
	if (!call->local && !call->token && is_over_anonymous_limit(audit))
		return;
	if (path && !follow_file(audit, path))
		log_throttled("cannot reopen the audit log %s: %s", path, strerror(errno));

	for (size_t i = 0; i < MAX(json_array_size(call->subjects), 1); i++) {
		json_t *record = describe_call(call, status, fault_code);

		json_object_update(record, json_array_get(call->subjects, i));
		write_record(path ? audit->fd : -1, record);
		if (!fault_code) {
			json_array_insert(audit->recent, 0, record);
			json_array_remove(audit->recent, RECENT_COUNT);
		}
		json_decref(record);
	}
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
