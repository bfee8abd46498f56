#include "logs/settings.h"

#include "config/values.h"

static bool read_log_file(struct reader *reader, const struct document_node *node, void *value)
{
	bool is_output = slice_equal(node->text, SLICE("-"));

	return schema_read(reader, is_output ? &string_value : &path_value, node, value);
}

static const struct value_type log_file_value = VALUE(char *, read_log_file);
static const struct value_type log_format_value = CHOICE(config_log_format, "json", "combined");

static const struct key log_keys[] = {
	KEY(config_access_log, "file", file, log_file_value, "a file, or - for standard output"),
	KEY(config_access_log, "socket", socket, path_value, "a Unix socket"),
	KEY(config_access_log, "format", format, log_format_value, "how lines are written",
	    .fallback = "json"),
	{ 0 },
};

static bool finish_log(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_access_log *log = value;

	if (slice_equal_nocase(node->text, SLICE("off")) ||
	    slice_equal_nocase(node->text, SLICE("false"))) {
		log->file = NULL;
		return true;
	}
	return !log->file != !log->socket ||
	       reader_fail(reader, node, "give either \"file\" or \"socket\"");
}

const struct value_type log_section =
	SECTION(config_access_log, log_keys, .main_key = "file", .finish = finish_log);
