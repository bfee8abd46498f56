#include "control/metrics/exposition.h"

#include <stdio.h>

#include "control/json.h"

void exposition_release(struct exposition *exposition)
{
	buffer_release(&exposition->text);
	buffer_release(&exposition->labels);
}

void exposition_family(struct exposition *exposition, const char *name, const char *type,
		       const char *help)
{
	exposition->name = name;
	exposition_clear_labels(exposition);
	buffer_printf(&exposition->text, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, type);
}

void exposition_clear_labels(struct exposition *exposition)
{
	buffer_consume(&exposition->labels, buffer_length(&exposition->labels));
}

void exposition_add_label(struct exposition *exposition, const char *name, struct slice value)
{
	struct buffer *labels = &exposition->labels;
	/* One value that is not UTF-8 would make Prometheus reject the whole scrape. */
	json_t *string = control_json_text(value);
	struct slice text = control_json_slice(string);

	buffer_printf(labels, "%s%s=\"", buffer_length(labels) ? "," : "", name);
	for (size_t i = 0; i < text.length; i++) {
		char c = text.data[i];

		if (c == '\\' || c == '"' || c == '\n')
			buffer_append(labels, SLICE("\\"));
		buffer_append(labels, c == '\n' ? SLICE("n") : slice_make(&c, 1));
	}
	buffer_append(labels, SLICE("\""));
	exposition->text.failed |= labels->failed || !string;
	json_decref(string);
}

static void write_line(struct exposition *exposition, const char *suffix, const char *labels,
		       double value)
{
	struct slice shared = buffer_slice(&exposition->labels);
	struct buffer *text = &exposition->text;

	buffer_append(text, slice_from_string(exposition->name));
	buffer_append(text, slice_from_string(suffix));
	if (shared.length || *labels)
		buffer_printf(text, "{%.*s%s%s}", SLICE_PRINT(shared),
			      shared.length && *labels ? "," : "", labels);
	buffer_printf(text, " %.15g\n", value);
}

void exposition_sample(struct exposition *exposition, const char *labels, double value)
{
	write_line(exposition, "", labels, value);
}

void exposition_histogram(struct exposition *exposition, const struct exposition_histogram *values)
{
	uint64_t count = 0;
	char label[40];

	for (size_t i = 0; i < values->bound_count; i++) {
		count += values->buckets[i];
		snprintf(label, sizeof(label), "le=\"%.15g\"", (double)values->bound_us(i) / 1e6);
		write_line(exposition, "_bucket", label, (double)count);
	}
	count += values->buckets[values->bound_count];
	write_line(exposition, "_bucket", "le=\"+Inf\"", (double)count);
	write_line(exposition, "_sum", "", (double)values->sum_us / 1e6);
	write_line(exposition, "_count", "", (double)count);
}
