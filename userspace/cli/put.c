#include <errno.h>
#include <sys/stat.h>

#include "cli/client.h"
#include "cli/commands.h"
#include "cli/terminal.h"

static const struct {
	const char *extension, *type;
} types[] = {
	{ "css", "text/css" },
	{ "gif", "image/gif" },
	{ "html", "text/html" },
	{ "jpeg", "image/jpeg" },
	{ "jpg", "image/jpeg" },
	{ "js", "text/javascript" },
	{ "json", "application/json" },
	{ "m3u8", "application/vnd.apple.mpegurl" },
	{ "m4s", "video/iso.segment" },
	{ "mp4", "video/mp4" },
	{ "mpd", "application/dash+xml" },
	{ "pdf", "application/pdf" },
	{ "png", "image/png" },
	{ "svg", "image/svg+xml" },
	{ "ts", "video/mp2t" },
	{ "txt", "text/plain" },
	{ "vtt", "text/vtt" },
	{ "wasm", "application/wasm" },
	{ "webm", "video/webm" },
	{ "webp", "image/webp" },
	{ "woff2", "font/woff2" },
};

static const char *guess_type(const char *url)
{
	const char *end = url + strcspn(url, "?#");
	const char *dot = memrchr(url, '.', (size_t)(end - url));

	for (size_t i = 0; dot && i < ARRAY_LENGTH(types); i++)
		if (slice_equal_nocase(slice_make(dot + 1, (size_t)(end - dot - 1)),
				       slice_from_string(types[i].extension)))
			return types[i].type;
	return "application/octet-stream";
}

static json_t *gather_headers(const struct cli_arguments *arguments)
{
	json_t *headers = client_option_values(arguments, "header"), *header;
	size_t i;

	json_array_foreach(headers, i, header) {
		struct slice line = control_json_slice(header);

		if (slice_equal_nocase(slice_cut(&line, ':'), SLICE("Content-Type")))
			return headers;
	}
	json_array_append_new(headers,
			      json_sprintf("Content-Type: %s", guess_type(arguments->operands[0])));
	return headers;
}

static void print(const json_t *answer)
{
	terminal_line("stored %s", answer_text(answer, "url"));
}

static FILE *open_upload(const char *path, struct error *error)
{
	struct stat status;
	bool is_directory = stat(path, &status) == 0 && S_ISDIR(status.st_mode);
	FILE *file = is_directory ? NULL : fopen(path, "rbe");

	if (!file)
		error_format(error, "cannot read %s: %s", path,
			     strerror(is_directory ? EISDIR : errno));
	return file;
}

static enum cli_status run(const struct cli_arguments *arguments)
{
	const char *path = arguments->operands[1];
	struct error error;
	FILE *file = strcmp(path, "-") == 0 ? stdin : open_upload(path, &error);

	if (!file)
		return cli_fail(&error);

	const struct client_request request = {
		.method = "PUT",
		.path = "/v1/put",
		.parameters =
			json_pack("{so so}", "url", control_json_string(arguments->operands[0]),
				  "header", gather_headers(arguments)),
		.upload = file,
	};
	enum cli_status status = client_run(arguments, &request, print);

	fclose(file);
	return status;
}

static const struct cli_option options[] = {
	{ "header", "'NAME: VALUE'", "A response header to store with it. May repeat.", true },
	CLIENT_CONTROL_OPTION,
	{ 0 },
};

const struct cli_command put_command = {
	.name = "put",
	.operands = "URL FILE",
	.summary = "Store a file in the cache, as if the origin had sent it.",
	.details = "FILE may be - for standard input. Unless --header says otherwise, Content-Type "
		   "follows\n"
		   "the URL's extension and the object is fresh for a day. It can be evicted like "
		   "any other.",
	.options = options,
	.min_operands = 2,
	.max_operands = 2,
	.run = run,
};
