/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Kamailio's connection to a hop: whether there is one, giving it up, and how a fan-out shares its packets. */

#include <netinet/tcp.h>
#include <unistd.h>

#include "core/cfg/cfg.h"
#include "core/globals.h"
#include "core/parser/parse_uri.h"
#include "core/pass_fd.h"
#include "core/resolve.h"
#include "core/tcp_conn.h"
#include "core/tcp_options.h"

#include "mcx_internal.h"

/* This process's descriptor for the connection that it corked last. */
static int held_id, held_socket = -1;

static int is_open(int state)
{
	return state == S_CONN_OK || state == S_CONN_ACCEPT;
}

mcx_connection_t mcx_find_connection(str hop)
{
	mcx_connection_t found = {.state = MCX_TCP_IMPOSSIBLE};
	struct sip_uri uri;
	union sockaddr_union address;
	struct ip_addr ip;
	if(tcp_disable || parse_uri(hop.s, hop.len, &uri) < 0)
		return found;
	char protocol = uri.type == SIPS_URI_T || uri.proto == PROTO_TLS ? PROTO_TLS : PROTO_TCP;
	if((protocol == PROTO_TCP && !tcp_listen) || sip_hostport2su(&address, &uri.host, uri.port_no, &protocol) != 0)
		return found;
	su2ip_addr(&ip, &address);
	found.state = MCX_TCP_CLOSED;
	struct tcp_connection *connection = tcpconn_get(0, &ip, su_getport(&address), NULL, 0);
	if(!connection)
		return found;
	int state = connection->state;
	if(!tcpconn_close_after_send(connection) && (is_open(state) || state == S_CONN_INIT || state == S_CONN_CONNECT)) {
		/* Until the main TCP process has taken a new connection over, all that is written waits in its small queue. */
		found.state = is_open(state) && !(connection->flags & F_CONN_PENDING) ? MCX_TCP_OPEN : MCX_TCP_OPENING;
		found.id = connection->id;
		found.is_only_way = (connection->flags & F_CONN_PASSIVE) && connection->rcv.src_port == su_getport(&address);
	}
	tcpconn_put(connection);
	return found;
}

int mcx_is_connected(int id)
{
	struct tcp_connection *connection = tcpconn_get(id, NULL, 0, NULL, 0);
	if(connection)
		tcpconn_put(connection);
	return connection != NULL;
}

/* Only Kamailio's main TCP process has every socket. It answers without one if the connection has just closed. */
static void hold(struct tcp_connection *connection)
{
	long request[2] = {(long)connection, CONN_GET_FD};
	struct tcp_connection *answer;
	if(held_socket >= 0)
		close(held_socket);
	held_id = connection->id;
	if(send_all(unix_tcp_sock, request, sizeof(request)) <= 0
			|| receive_fd(unix_tcp_sock, &answer, sizeof(answer), &held_socket, MSG_WAITALL) <= 0)
		held_socket = -1;
}

/* Closing would lose the responses that a slow peer still owes, to us and to the proxy's other traffic. So the
 * connection is marked as set_forward_close() would mark it: tcp_send() then opens another in its place, and Kamailio
 * closes this one when its write queue has drained, or when it has been idle. */
void mcx_give_up(int id, unsigned int milliseconds)
{
	snd_flags_t close_after_send = {.f = SND_F_CON_CLOSE};
	struct tcp_connection *connection = tcpconn_get(id, NULL, 0, NULL, 0);
	if(!connection)
		return;
	tcpconn_set_send_flags(connection, close_after_send);
	if(is_open(connection->state)) {
		/* Else a path that comes back much later would deliver an alert after its cancellation. */
		hold(connection);
		if(held_socket >= 0) {
			setsockopt(held_socket, IPPROTO_TCP, TCP_USER_TIMEOUT, &milliseconds, sizeof(milliseconds));
			close(held_socket);
			held_socket = -1;
		}
	}
	tcpconn_put(connection);
}

static void set_cork(int is_on)
{
	if(held_socket >= 0)
		setsockopt(held_socket, IPPROTO_TCP, TCP_CORK, &is_on, sizeof(is_on));
}

void mcx_cork(str hop)
{
	/* Without its own cache of descriptors Kamailio does not shut a socket down, so ours would keep it open. */
	if(!cfg_get(tcp, tcp_cfg, fd_cache))
		return;
	mcx_connection_t found = mcx_find_connection(hop);
	struct tcp_connection *connection = found.state == MCX_TCP_OPEN ? tcpconn_get(found.id, NULL, 0, NULL, 0) : NULL;
	if(!connection)
		return;
	if(held_socket < 0 || held_id != connection->id)
		hold(connection);
	set_cork(1);
	tcpconn_put(connection);
}

void mcx_uncork(void)
{
	set_cork(0);
}
