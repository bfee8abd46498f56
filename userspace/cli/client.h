/* Calls to a running node's control socket, for the subcommands. */
#pragma once

#include <curl/curl.h>

#include "base/buffer.h"
#include "cli/cli.h"
#include "control/json.h"

/* Each command that uses this file has the first of these options. */
/* clang-format off */
#define CLIENT_CONTROL_OPTION \
	{ "control", "SOCKET", "The node's control socket, if it is not the default.", false }
#define CLIENT_JSON_OPTION { "json", NULL, "Print the node's answer as JSON.", false }
/* clang-format on */

/* For a command that has no other. */
extern const struct cli_option client_options[];

struct client_request {
	const char *method, *path;
	json_t *parameters; /* or NULL; taken, even on failure. The body of a POST. */
	FILE *upload; /* the body of a PUT */
	long timeout_s; /* 0 waits for as long as the node works on it */
};

/* The answer, which the caller drops, or NULL. */
json_t *client_call(const struct cli_arguments *arguments, const struct client_request *request,
		    struct error *error);

/* Calls, and prints the answer with `print`, or as JSON if that is NULL. */
enum cli_status client_run(const struct cli_arguments *arguments,
			   const struct client_request *request,
			   void (*print)(const json_t *answer));

/* The two halves of client_call(), for running several at once. A transfer must not move. */
struct client_transfer {
	CURL *curl;
	struct buffer answer;
	char socket_path[PATH_MAX];
};

bool client_prepare(struct client_transfer *transfer, const struct cli_arguments *arguments,
		    const struct client_request *request, struct error *error);
json_t *client_conclude(struct client_transfer *transfer, CURLcode result, struct error *error);

/* The values of an option that repeats, as a new array. */
json_t *client_option_values(const struct cli_arguments *arguments, const char *name);

/* These follow a path such as "traffic.requests.total"; what is missing is NULL, "", 0 or false. */
json_t *answer_member(const json_t *answer, const char *path);
const char *answer_text(const json_t *answer, const char *path);
double answer_number(const json_t *answer, const char *path);
bool answer_flag(const json_t *answer, const char *path);
