# The other nodes serve the head until it ends. `ray stop` would end other jobs' clusters too.
if [ "$SKYLIFT_RANK" != 0 ] && [ "$SKYLIFT_EXIT_CODE" = 0 ]; then
  while skylift_ray_answers; do sleep 0.3; done
fi
kill $skylift_ray_pid 2>/dev/null
wait $skylift_ray_pid 2>/dev/null
kill -KILL -- -$skylift_ray_pid 2>/dev/null
rm -rf "$skylift_ray_dir"
