#include "control/control.h"

#include <stdlib.h>

#include "base/log.h"
#include "control/audit.h"
#include "control/dispatch.h"
#include "control/socket.h"
#include "http/server.h"
#include "net/listener.h"
#include "purge/feed/feed.h"

/* A follower of the purge feed has up to four. */
#define MAX_CONNECTIONS (256 + 4 * FEED_MAX_FOLLOWERS)

/* The socket and the admin listener each have a server, so one cannot crowd out the other. */
struct entrance {
	struct control_dispatcher dispatcher;
	struct http_server *server;
	struct task emptied;
};

struct control {
	struct control_service service;
	struct entrance local, remote;
	char socket_path[PATH_MAX]; /* empty without a socket */
};

static bool open_entrance(struct control *control, struct entrance *entrance, struct error *error)
{
	const struct http_server_options options = { .max_connections = MAX_CONNECTIONS };

	control_dispatcher_init(&entrance->dispatcher, &control->service,
				entrance == &control->local);
	entrance->server = http_server_create(&entrance->dispatcher.handler, &options);
	return entrance->server || error_set(error, "out of memory");
}

static bool listen_locally(struct control *control, const struct config *config,
			   struct error *error)
{
	int fd = control_socket_bind(config, control->socket_path, error);

	if (fd >= 0)
		return http_server_listen(control->local.server, fd, NULL) ||
		       error_set(error, "out of memory");
	control->socket_path[0] = '\0';
	if (config->control.socket)
		return false;
	log_line("no control socket (--control SOCKET gives one): %s", error->text);
	return true;
}

static bool listen_remotely(struct control *control, const struct node_facts *facts,
			    struct error *error)
{
	const struct address_list *addresses = &facts->config->admin.listen;

	for (size_t i = 0; i < addresses->count; i++) {
		struct address address = addresses->items[i];
		char text[ADDRESS_TEXT_BYTES];
		int fd;

		if (!listener_bind(&address, &fd, 1, error))
			return false;
		if (!http_server_listen(control->remote.server, fd, facts->admin_tls))
			return error_set(error, "out of memory");
		log_line("admin API on https://%s", address_format(&address, text).data);
	}
	return true;
}

static bool open_service(struct control_service *service, struct error *error)
{
	service->audit = control_audit_open(service->node, error);
	service->offload = service->audit ? offload_create(1, error) : NULL;
	return service->offload;
}

struct control *control_start(struct node *node, struct error *error)
{
	const struct node_facts *facts = node_facts(node);
	struct control *control = calloc(1, sizeof(*control));

	if (!control) {
		error_format(error, "out of memory");
		return NULL;
	}
	control->service.node = node;
	if (open_service(&control->service, error) &&
	    open_entrance(control, &control->local, error) &&
	    open_entrance(control, &control->remote, error) &&
	    listen_locally(control, facts->config, error) && listen_remotely(control, facts, error))
		return control;
	control_stop(control);
	return NULL;
}

static void do_nothing(struct task *task)
{
	(void)task;
}

static void retire_entrance(struct entrance *entrance)
{
	task_init(&entrance->emptied, do_nothing);
	http_server_stop(entrance->server, &entrance->emptied);
}

void control_retire(struct control_service *service)
{
	struct control *control = CONTAINER_OF(service, struct control, service);

	retire_entrance(&control->local);
	retire_entrance(&control->remote);
}

bool control_wind_down(struct control_service *service)
{
	struct control *control = CONTAINER_OF(service, struct control, service);
	size_t connections = http_server_connection_count(control->local.server) +
			     http_server_connection_count(control->remote.server);

	if (connections && connections <= service->stream_count) {
		http_server_abort(control->local.server);
		http_server_abort(control->remote.server);
	}
	return !connections;
}

static void stop_loop(struct task *task)
{
	(void)task;
	loop_stop();
}

static void close_entrance(struct entrance *entrance)
{
	struct task emptied;

	if (!entrance->server)
		return;
	task_init(&emptied, stop_loop);
	http_server_stop(entrance->server, &emptied);
	http_server_abort(entrance->server);
	do
		loop_run();
	while (http_server_connection_count(entrance->server));
	task_cancel(&emptied);
	http_server_destroy(entrance->server);
}

void control_stop(struct control *control)
{
	if (!control)
		return;
	control->service.stopping = true;
	if (control->socket_path[0])
		listener_unlink(control->socket_path);
	close_entrance(&control->remote);
	close_entrance(&control->local);
	while (control->service.call_count)
		loop_run();
	offload_destroy(control->service.offload);
	control_audit_close(control->service.audit);
	free(control);
}
