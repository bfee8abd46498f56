#include "cli/top_view.h"

#include <stdlib.h>

#include "cli/client.h"
#include "cli/terminal.h"

#define RING_CELLS 20
#define DISK_ROW "%-20s %6s %10s %10s  "
#define ZONE_ROW "%8s %10s %9s %7s %9s  "

/* One thing at two moments. */
struct change {
	const json_t *before, *now;
	double seconds;
};

static double rate(const struct change *change, const char *path)
{
	if (!change->before || change->seconds <= 0)
		return 0;

	double growth = answer_number(change->now, path) - answer_number(change->before, path);

	return MAX(growth, 0) / change->seconds;
}

static struct figure hit_ratio(const struct change *change)
{
	return terminal_share(rate(change, "traffic.requests.hits"),
			      rate(change, "traffic.requests.lookups"));
}

/* The member of the list `name` that is `item` now, as told by `key`. */
static struct change follow(const struct change *node, const char *name, const json_t *item,
			    const char *key)
{
	const json_t *earlier;
	size_t i;

	json_array_foreach(answer_member(node->before, name), i, earlier)
		if (strcmp(answer_text(earlier, key), answer_text(item, key)) == 0)
			return (struct change){ earlier, item, node->seconds };
	return (struct change){ NULL, item, node->seconds };
}

static void append_text(struct buffer *out, const json_t *answer, const char *path,
			const char *ending)
{
	terminal_escape(out, control_json_slice(answer_member(answer, path)));
	buffer_append(out, slice_from_string(ending));
}

static void draw_node(struct buffer *out, const struct change *node)
{
	const json_t *now = node->now;

	buffer_append(out, SLICE("Ringside on "));
	append_text(out, now, "hostname", ": ");
	append_text(out, now, "state", "");
	buffer_printf(out, ", up %s, CPU %.0f%%, memory %s\n",
		      terminal_duration((int64_t)answer_number(now, "uptime_seconds")).text,
		      rate(node, "cpu_ms") / 10,
		      terminal_bytes(answer_number(now, "memory_bytes")).text);
	buffer_printf(out, "%s requests/s, %s/s sent, hit ratio %s, %.0f running\n",
		      terminal_count(rate(node, "traffic.requests.total")).text,
		      terminal_bytes(rate(node, "traffic.bytes.total")).text, hit_ratio(node).text,
		      answer_number(now, "running_requests"));
}

/* The ring cut open: '=' is main, '-' probation, '.' free, and '>' a write head. */
static void draw_ring(char cells[RING_CELLS + 1], const json_t *ring)
{
	struct slice map = control_json_slice(answer_member(ring, "map"));
	double segments = answer_number(ring, "segment_count");
	const json_t *head;
	const char *name;

	for (size_t i = 0; i < RING_CELLS; i++) {
		char kind = map.length ? map.data[i * map.length / RING_CELLS] : 'f';

		cells[i] = kind == 'm' ? '=' : kind == 'p' ? '-' : '.';
	}
	json_object_foreach(answer_member(ring, "heads"), name, head) {
		double segment = json_is_number(head) ? json_number_value(head) : -1;

		if (segment >= 0 && segment < segments)
			cells[(size_t)(segment * RING_CELLS / segments)] = '>';
	}
	cells[RING_CELLS] = '\0';
}

static void draw_disk(struct buffer *out, const struct change *disk)
{
	bool active = strcmp(answer_text(disk->now, "state"), "active") == 0;
	char ring[RING_CELLS + 1];

	draw_ring(ring, answer_member(disk->now, "ring"));
	buffer_printf(out, DISK_ROW, active ? ring : "out of service",
		      terminal_share(answer_number(disk->now, "used_bytes"),
				     answer_number(disk->now, "size_bytes"))
			      .text,
		      terminal_bytes(rate(disk, "read_bytes")).text,
		      terminal_bytes(rate(disk, "written_bytes")).text);
	append_text(out, disk->now, "path", "\n");
}

static void draw_zone(struct buffer *out, const struct change *zone)
{
	const json_t *origin;
	bool origins_up = true;
	size_t i;

	json_array_foreach(answer_member(zone->now, "origins"), i, origin)
		origins_up &= answer_flag(origin, "up");
	buffer_printf(out, ZONE_ROW, terminal_count(rate(zone, "traffic.requests.total")).text,
		      terminal_bytes(rate(zone, "traffic.bytes.total")).text, hit_ratio(zone).text,
		      terminal_count(rate(zone, "traffic.statuses.5xx")).text,
		      terminal_count(answer_number(zone->now, "traffic.requests.total")).text);
	append_text(out, zone->now, "name", origins_up ? "\n" : " (an origin is down)\n");
}

static int fastest_first(const void *left, const void *right)
{
	const char *path = "traffic.requests.total";
	const struct change *a = left, *b = right;
	double lead = rate(a, path) - rate(b, path);

	if (lead == 0)
		lead = answer_number(a->now, path) - answer_number(b->now, path);
	if (lead == 0)
		return strcmp(answer_text(a->now, "name"), answer_text(b->now, "name"));
	return lead > 0 ? -1 : 1;
}

static void draw_zones(struct buffer *out, const struct change *node)
{
	const json_t *list = answer_member(node->now, "zones");
	size_t count = json_array_size(list);
	struct change *zones = calloc(count + 1, sizeof(*zones));

	if (!zones)
		return;
	for (size_t i = 0; i < count; i++)
		zones[i] = follow(node, "zones", json_array_get(list, i), "name");
	qsort(zones, count, sizeof(*zones), fastest_first);
	for (size_t i = 0; i < count; i++)
		draw_zone(out, &zones[i]);
	free(zones);
}

void top_view_draw(struct buffer *out, const json_t *before, const json_t *now)
{
	double seconds = (answer_number(now, "time_ms") - answer_number(before, "time_ms")) / 1000;
	const struct change node = { before, now, seconds };
	const json_t *item;
	size_t i;

	draw_node(out, &node);
	buffer_printf(out, "\n" DISK_ROW "DISK\n", "RING", "USED", "READ/s", "WRITTEN/s");
	json_array_foreach(answer_member(now, "disks"), i, item) {
		struct change disk = follow(&node, "disks", item, "path");

		draw_disk(out, &disk);
	}
	buffer_printf(out, "\n" ZONE_ROW "ZONE\n", "REQ/s", "SENT/s", "HIT RATIO", "5XX/s",
		      "REQUESTS");
	draw_zones(out, &node);
}
