/* SPDX-License-Identifier: GPL-2.0-or-later */
#ifndef MCX_TCP_H
#define MCX_TCP_H

#include "mcx.h"

mcx_connection_t mcx_find_connection(str hop);
int mcx_is_connected(int id);
void mcx_give_up(int id, unsigned int milliseconds);
void mcx_cork(str hop);
void mcx_uncork(void);

#endif
