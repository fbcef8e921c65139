/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Kamailio's own sockets, as SIP URIs. */

#include <stdio.h>
#include <string.h>

#include "core/globals.h"
#include "core/parser/parse_uri.h"
#include "core/socket_info.h"

#include "mcx_internal.h"

static str write_uri(mcx_uri_t *room, str host, int port, int protocol)
{
	int is_bare_ipv6 = memchr(host.s, ':', host.len) && host.s[0] != '[';
	snprintf(room->text, sizeof(room->text), "sip:%s%.*s%s:%d%s%s", is_bare_ipv6 ? "[" : "", host.len, host.s,
			is_bare_ipv6 ? "]" : "", port, protocol == PROTO_UDP ? "" : ";transport=",
			protocol == PROTO_UDP ? "" : get_proto_name(protocol));
	return (str){room->text, strlen(room->text)};
}

/* As advertised. A wildcard has no address of its own. */
str mcx_public_uri(mcx_uri_t *room, struct socket_info *socket)
{
	if(!socket || (!socket->useinfo.name.len && ip_addr_any(&socket->address)))
		return (str)STR_NULL;
	return write_uri(room, socket->useinfo.name.len ? socket->useinfo.name : socket->address_str,
			socket->useinfo.port_no ? socket->useinfo.port_no : socket->port_no, socket->proto);
}

/* With no listen line, Kamailio's first socket is on loopback, where no peer can reach it. */
str mcx_default_contact(mcx_uri_t *room)
{
	struct socket_info *first = get_first_socket(), *socket = first;
	while(socket && ip_addr_loopback(&socket->address) && !socket->useinfo.name.len)
		socket = socket->next;
	socket = socket ? socket : first;
	str uri = mcx_public_uri(room, socket);
	return uri.s || !socket ? uri : write_uri(room, socket->address_str, socket->port_no, socket->proto);
}

/* TCP if there is any, since a fan-out would overflow a UDP socket. */
str mcx_scripts_hop(mcx_uri_t *room)
{
	struct socket_info *socket = tcp_listen && !tcp_disable ? tcp_listen : udp_listen;
	if(!socket)
		return (str)STR_NULL;
	str loopback = socket->address.af == AF_INET ? (str)str_init("127.0.0.1") : (str)str_init("::1");
	return write_uri(room, ip_addr_any(&socket->address) ? loopback : socket->address_str, socket->port_no, socket->proto);
}

int mcx_is_own_socket(str hop)
{
	struct sip_uri uri;
	if(parse_uri(hop.s, hop.len, &uri) < 0)
		return 0;
	int is_secure = uri.type == SIPS_URI_T || uri.proto == PROTO_TLS;
	return grep_sock_info(&uri.host, uri.port_no ? uri.port_no : is_secure ? SIPS_PORT : SIP_PORT, uri.proto) != NULL;
}
