#include "cli/client.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/terminal.h"
#include "control/socket.h"

#define MAX_ANSWER_BYTES (64 * MIB)

const struct cli_option client_options[] = { CLIENT_CONTROL_OPTION, { 0 } };

static void find_socket(const struct cli_arguments *arguments, char path[PATH_MAX])
{
	const char *given = cli_value(arguments, "control");

	if (given || !control_user_socket(path) || access(path, F_OK) != 0)
		snprintf(path, PATH_MAX, "%s", given ?: CONTROL_SYSTEM_SOCKET);
}

static size_t take_answer(char *bytes, size_t size, size_t count, void *answer)
{
	buffer_append(answer, slice_make(bytes, size * count));
	return buffer_length(answer) <= MAX_ANSWER_BYTES ? size * count : 0;
}

/* A list repeats its name. */
static void append_query(struct buffer *url, CURL *curl, json_t *parameters)
{
	const char *name, *separator = "?";
	json_t *value;

	json_object_foreach(parameters, name, value) {
		size_t count = json_is_array(value) ? json_array_size(value) : 1;

		for (size_t i = 0; i < count; i++, separator = "&") {
			const char *text = json_string_value(json_array_get(value, i) ?: value);
			char *encoded = curl_easy_escape(curl, text, 0);

			buffer_printf(url, "%s%s=%s", separator, name, encoded ?: "");
			url->failed |= !encoded;
			curl_free(encoded);
		}
	}
}

static bool set_target(CURL *curl, const struct client_request *request)
{
	struct buffer url = { 0 };
	bool done = true;

	buffer_printf(&url, "http://localhost%s", request->path);
	if (strcmp(request->method, "POST") == 0) {
		char *body = request->parameters ? json_dumps(request->parameters, JSON_COMPACT)
						 : strdup("");

		done = body && curl_easy_setopt(curl, CURLOPT_COPYPOSTFIELDS, body) == CURLE_OK;
		free(body);
	} else {
		append_query(&url, curl, request->parameters);
	}
	buffer_append(&url, slice_make("", 1));
	done = done && !url.failed && curl_easy_setopt(curl, CURLOPT_URL, url.data) == CURLE_OK;
	buffer_release(&url);
	return done;
}

static void set_upload(CURL *curl, FILE *upload)
{
	struct stat status;

	curl_easy_setopt(curl, CURLOPT_UPLOAD, 1L);
	curl_easy_setopt(curl, CURLOPT_READDATA, upload);
	if (fstat(fileno(upload), &status) == 0 && S_ISREG(status.st_mode))
		curl_easy_setopt(curl, CURLOPT_INFILESIZE_LARGE,
				 (curl_off_t)(status.st_size - ftello(upload)));
}

bool client_prepare(struct client_transfer *transfer, const struct cli_arguments *arguments,
		    const struct client_request *request, struct error *error)
{
	CURL *curl = curl_easy_init();

	*transfer = (struct client_transfer){ 0 };
	find_socket(arguments, transfer->socket_path);

	bool ready =
		curl && set_target(curl, request) &&
		curl_easy_setopt(curl, CURLOPT_UNIX_SOCKET_PATH, transfer->socket_path) == CURLE_OK;

	json_decref(request->parameters);
	if (!ready) {
		curl_easy_cleanup(curl);
		return error_set(error, "out of memory");
	}
	curl_easy_setopt(curl, CURLOPT_PROXY, "");
	curl_easy_setopt(curl, CURLOPT_TIMEOUT, request->timeout_s);
	curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, take_answer);
	curl_easy_setopt(curl, CURLOPT_WRITEDATA, &transfer->answer);
	if (request->upload)
		set_upload(curl, request->upload);
	transfer->curl = curl;
	return true;
}

static void explain_failure(const struct client_transfer *transfer, CURLcode result,
			    struct error *error)
{
	const char *path = transfer->socket_path;
	long cause = 0;

	curl_easy_getinfo(transfer->curl, CURLINFO_OS_ERRNO, &cause);
	if (result != CURLE_COULDNT_CONNECT)
		error_format(error, "no answer from %s: %s", path, curl_easy_strerror(result));
	else if (cause == EACCES)
		error_format(error,
			     "cannot use %s: permission denied; be its owner or in its group",
			     path);
	else
		error_format(error,
			     "no node answers at %s (%s); start one, or give --control SOCKET",
			     path, cause ? strerror((int)cause) : curl_easy_strerror(result));
}

static json_t *parse_answer(const struct client_transfer *transfer, struct error *error)
{
	struct slice text = buffer_slice(&transfer->answer);
	json_t *answer = json_loadb(text.data, text.length, JSON_ALLOW_NUL, NULL);
	struct buffer message = { 0 };
	long status = 0;

	curl_easy_getinfo(transfer->curl, CURLINFO_RESPONSE_CODE, &status);
	if (answer && status / 100 == 2)
		return answer;
	terminal_escape(&message, control_json_slice(answer_member(answer, "error.message")));
	if (buffer_length(&message))
		error_format(error, "%.*s", SLICE_PRINT(buffer_slice(&message)));
	else
		error_format(error, "%s answered with status %ld, and not as the control API does",
			     transfer->socket_path, status);
	buffer_release(&message);
	json_decref(answer);
	return NULL;
}

json_t *client_conclude(struct client_transfer *transfer, CURLcode result, struct error *error)
{
	json_t *answer = NULL;

	if (result == CURLE_OK)
		answer = parse_answer(transfer, error);
	else
		explain_failure(transfer, result, error);
	buffer_release(&transfer->answer);
	curl_easy_cleanup(transfer->curl);
	transfer->curl = NULL;
	return answer;
}

json_t *client_call(const struct cli_arguments *arguments, const struct client_request *request,
		    struct error *error)
{
	struct client_transfer transfer;

	if (!client_prepare(&transfer, arguments, request, error))
		return NULL;
	return client_conclude(&transfer, curl_easy_perform(transfer.curl), error);
}

enum cli_status client_run(const struct cli_arguments *arguments,
			   const struct client_request *request,
			   void (*print)(const json_t *answer))
{
	struct error error;
	json_t *answer = client_call(arguments, request, &error);

	if (!answer)
		return cli_fail(&error);
	if (print) {
		print(answer);
	} else {
		json_dumpf(answer, stdout,
			   JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(6));
		putchar('\n');
	}
	json_decref(answer);
	return CLI_DONE;
}

json_t *client_option_values(const struct cli_arguments *arguments, const char *name)
{
	json_t *values = json_array();

	for (size_t i = 0; i < cli_count(arguments, name); i++)
		json_array_append_new(values,
				      control_json_string(cli_value_at(arguments, name, i)));
	return values;
}

json_t *answer_member(const json_t *answer, const char *path)
{
	struct slice rest = slice_from_string(path);
	json_t *member;

	do {
		struct slice name = slice_cut(&rest, '.');

		answer = member = json_object_getn(answer, name.data, name.length);
	} while (rest.length);
	return member;
}

const char *answer_text(const json_t *answer, const char *path)
{
	return json_string_value(answer_member(answer, path)) ?: "";
}

double answer_number(const json_t *answer, const char *path)
{
	return json_number_value(answer_member(answer, path));
}

bool answer_flag(const json_t *answer, const char *path)
{
	const json_t *member = answer_member(answer, path);

	return json_is_true(member);
}
